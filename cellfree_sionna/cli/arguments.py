"""Options that several commands share, and reading their text."""

import math
import re
import tomllib
from decimal import Decimal
from typing import Annotated

from typer import Option

from ..errors import InputError

Seed = Annotated[int, Option(help="Drop i depends only on the seed and i.")]
Decoder = Annotated[
    str, Option(help="fast (compiled kernels for the processor) or sionna (pure TensorFlow).")
]
Threads = Annotated[int | None, Option(help="Run at most this many drops at once. [default: one per core]")]
Workers = Annotated[int | None, Option(help="Start this many local dask workers, instead of using threads.")]
Scheduler = Annotated[
    str | None,
    Option(
        "--scheduler",
        "--scheduler-file",
        metavar="ADDRESS",
        help="Use the workers of your own dask scheduler. Give its address or its scheduler file.",
    ),
]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="SHARE",
        help="Stop a point once its 95% interval lies within this share of its BER, such as 0.1. "
        "--trials is then the cap.",
    ),
]
_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
#: A comma ends an item, except within quotes or brackets.
_ITEM = re.compile(r"""\s*("[^"]*"|'[^']*'|\[(?:[^][]|\[[^][]*\])*\]|[^,]*?)\s*(?:,|\Z)""", re.DOTALL)


def _steps(item: str, option: str, most: int) -> list[Decimal]:
    """The inclusive `first:last:step`. Decimals make 0.1 + 0.2 the same value as 0.3."""
    try:
        first, last, step = (Decimal(repr(float(part))) for part in item.split(":"))
        number = math.floor((last - first) / step + Decimal("1e-9")) + 1 if step else 0
    except (ValueError, ArithmeticError):
        raise InputError(f"{option} takes values such as 0,5,10 or first:last:step, not '{item}'.") from None
    if not 1 <= number <= most:
        raise InputError(f"{option} {item} must give 1 to {most:,} values. Write first:last:step.")
    return [first + index * step for index in range(number)]


def snr_list(text: str) -> list[float | None]:
    """`0,5,10`, the inclusive `-5:20:5`, `off` for the scenario's own powers, or a mix of these."""
    from ..study.running.job import MOST_SNRS

    snrs: list[float | None] = []
    for item in text.replace("−", "-").split(","):
        if item.strip().lower() == "off":
            snrs.append(None)
        elif re.fullmatch(_NUMBER, item):
            snrs.append(float(item))
        else:
            snrs += map(float, _steps(item, "--snr-db", MOST_SNRS))
        if len(snrs) > MOST_SNRS:
            raise InputError(f"--snr-db takes at most {MOST_SNRS:,} SNRs.")
    return snrs


def _value(text: str) -> object:
    """TOML if it is that, and otherwise text. TOML has no word for a setting without a value."""
    if text == "unset":
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def settings(pairs: list[str]) -> dict[str, object]:
    """`KEY=VALUE` pairs."""
    changes = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as network.num_users=20, not '{pair}'.")
        changes[key] = _value(text)
    return changes


def sweep(pairs: list[str]) -> dict[str, list[object]]:
    """`KEY=LIST` pairs. An item is a value as for `--set`, or a range of numbers."""
    from ..study.running.sweep import MOST_COMBINATIONS

    swept: dict[str, list[object]] = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        items = _ITEM.findall(text)[:-1] if equals else []
        if not items or not all(items):
            raise InputError(f"--sweep takes KEY=LIST, such as network.num_aps=16,32,64, not '{pair}'.")
        if (key := key.lower()) in swept:
            raise InputError(f"{key} is swept twice. Give all its values in one list.")
        swept[key] = []
        for item in items:
            if re.fullmatch(f"{_NUMBER}(:{_NUMBER})+", number := item.replace("−", "-")):
                steps = _steps(number, f"--sweep {key}", MOST_COMBINATIONS)
                swept[key] += [int(step) if step == int(step) else float(step) for step in steps]
            else:
                swept[key].append(_value(number if re.fullmatch(_NUMBER, number) else item))
            if len(swept[key]) > MOST_COMBINATIONS:
                raise InputError(f"--sweep {key} takes at most {MOST_COMBINATIONS:,} values.")
    return swept
