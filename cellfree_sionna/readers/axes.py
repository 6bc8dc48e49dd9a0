"""What the axes of a data set mean, and which of their indices are used."""

import math
import re
from collections.abc import Mapping
from itertools import permutations

import numpy as np

from ..errors import InputError, check_name, shortened

#: A data set has any of these, in any order.
AXES = ("draw", "drop", "ap", "antenna", "user", "user_antenna", "symbol", "subcarrier", "part")
#: The names of one stored axis. Several are merged, and the last runs fastest.
AxisNames = tuple[str, ...]
_SETTINGS = "network.num_aps, network.num_ap_antennas, frame.streams_per_user and the like"
_RANGE = re.compile(r"(\d{1,12})(?:-(\d{1,12})(?:/([1-9]\d{0,11}))?)?")
_MOST_INDICES = 10**7


def parse_axes(text: str) -> list[AxisNames]:
    """`"ap*antenna,draw,user"` → `[("ap", "antenna"), ("draw",), ("user",)]`"""
    labels = re.sub(r"\s*[*×·]\s*", "*", text.lower()).replace(",", " ").split()
    axes = [tuple(check_name("axis", name, AXES) for name in label.split("*")) for label in labels]
    # Positions may be laid out over several axes, such as experiments and cycles.
    names = [name for axis in axes if axis != ("user",) for name in axis] + ["user"] * (("user",) in axes)
    if len(set(names)) < len(names):
        raise InputError(f"network.channel_axes may name no axis but 'user' twice, and is '{text}'.")
    return axes


def spelt(axes: list[AxisNames]) -> str:
    return ",".join(map("*".join, axes))


def recognised(shape: tuple[int, ...], known: Mapping[str, int]) -> list[AxisNames]:
    """The one order of the usual axes that fits the `known` sizes."""
    names = ("draw", "ap", "antenna", "user", "subcarrier")[: max(len(shape), 4)]
    fitting = [
        order
        for order in (permutations(names) if len(names) == len(shape) else [])
        if all(known.get(axis, size) == size for axis, size in zip(order, shape, strict=True))
    ]
    if len(fitting) != 1:
        given = ", ".join(f"{axis} = {size}" for axis, size in known.items()) or "none"
        verdict = "are ambiguous under" if fitting else "do not follow from"
        raise InputError(
            f"the axes of its shape {list(shape)} {verdict} "
            f'the scenario\'s counts ({given}). Name them, as in network.channel_axes = "{",".join(names)}". '
            f"Valid: {', '.join(AXES)}."
        )
    return [(name,) for name in fitting[0]]


def parse_selection(text: str) -> dict[AxisNames, np.ndarray]:
    """`"subcarrier=0-8/4,11 ap=1"` → `{("subcarrier",): [0, 4, 8, 11], ("ap",): [1]}`"""
    selection: dict[AxisNames, np.ndarray] = {}
    compact = re.sub(r"\s*([=,*/-])\s*", r"\1", text.lower().replace("–", "-"))
    for entry in filter(None, re.split(r"[;\s]+|,(?=[a-z])", compact)):
        label, _, items = entry.partition("=")
        matches = [_RANGE.fullmatch(item) for item in items.split(",")]
        ranges = [range(int(m[1]), int(m[2] or m[1]) + 1, int(m[3] or 1)) for m in matches if m]
        if len(ranges) < len(matches) or not all(ranges) or sum(map(len, ranges)) > _MOST_INDICES:
            raise InputError(
                f"network.channel_select cannot read {shortened(entry)}. Write 'subcarrier=0-47 antenna=0,2' "
                "or 'subcarrier=0-96/4' for every fourth. Indices count from 0, a range includes both ends, "
                f"and an axis takes up to {_MOST_INDICES:,}."
            )
        names = tuple(check_name("axis", name, AXES[:-1]) for name in label.split("*"))
        indices = np.concatenate([np.arange(part.start, part.stop, part.step) for part in ranges])
        if names in selection or len(np.unique(indices)) < len(indices):
            raise InputError(f"network.channel_select names '{label}', or one of its indices, twice.")
        selection[names] = indices
    return selection


def split_sizes(names: AxisNames, length: int, known: Mapping[str, int]) -> tuple[int, ...]:
    """The sizes of the axes that are merged into one of this `length`. All but one must be `known`."""
    if len(names) == 1:
        return (length,)
    label, sizes = "*".join(names), ({"part": 2} | dict(known))
    given = {name: sizes[name] for name in names if name in sizes}
    rest, remainder = divmod(length, math.prod(given.values()))
    if len(given) < len(names) - 1:
        raise InputError(
            f"its axis '{label}' has length {length}, and the scenario does not say how to split it. Set all "
            f"but one of its counts yourself: {_SETTINGS}. Those of a built-in scenario are not used, "
            "nor are those of the parts that network.channel_select names."
        )
    if remainder or (len(given) == len(names) and rest != 1):
        counts = " and ".join(f"{name} = {size}" for name, size in given.items())
        raise InputError(
            f"its axis '{label}' has length {length}, which does not fit the scenario's {counts}."
        )
    return tuple(given.get(name, rest) for name in names)
