"""Options that several commands share, and reading their text."""

import math
import tomllib
from typing import Annotated, Any

from typer import Option

from ..errors import InputError

Seed = Annotated[int, Option(help="Trial i depends only on the seed and i.")]
Decoder = Annotated[str, Option(help="fast (CPU kernels) or sionna (pure TensorFlow).")]
Workers = Annotated[int | None, Option(help="Start this many local dask workers, instead of using threads.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use the workers of your own dask scheduler.")
]


def snr_list(text: str) -> list[float]:
    """`0,5,10`, the inclusive `-5:20:5`, or a mix of both."""
    from ..study.job import MOST_SNRS

    snrs: list[float] = []
    for item in text.replace("−", "-").split(","):
        try:
            first, *rest = map(float, item.split(":"))
            last, step = rest or (first, 1.0)
            number = math.floor((last - first) / step + 1e-9) + 1
        except (ValueError, ArithmeticError):
            raise InputError(
                f"--snr-db takes numbers such as 0,5,10 or first:last:step, not '{item}'."
            ) from None
        if not 1 <= number <= MOST_SNRS:
            raise InputError(f"--snr-db {item} must give 1 to {MOST_SNRS:,} SNRs. Write first:last:step.")
        snrs += [first + index * step for index in range(number)]
        if len(snrs) > MOST_SNRS:
            raise InputError(f"--snr-db takes at most {MOST_SNRS:,} SNRs.")
    return snrs


def settings(pairs: list[str]) -> dict[str, Any]:
    """`KEY=VALUE` pairs. A value is read as TOML, and otherwise taken as text."""
    changes = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as network.num_users=20, not '{pair}'.")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            changes[key] = text
    return changes
