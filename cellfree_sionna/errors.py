"""The errors that users see, their commonest wordings, and the check of the installed Sionna."""

import importlib
import importlib.util
import sys
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """A setting, a file or a tensor that the caller can correct. The message names the cause.

    Example:
        >>> try:
        ...     LocalMMSECombiner("l-mse")
        ... except InputError as error:
        ...     print(error)
        Unknown combiner 'l-mse'. Did you mean 'l-mmse'? Valid: lp-mmse, l-mmse, mr.
    """


class UnsupportedSionna(InputError, ImportError):
    """The installed Sionna is not one for TensorFlow."""


class ClusterError(RuntimeError):
    """Workers or their scheduler failed. What was stored is safe."""


def shortened(value: object) -> str:
    """A value as a message may quote it."""
    if isinstance(value, int) and abs(value) >= 10**30:
        return "a number of more than 30 digits"
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def differing(pairs: Mapping[str, tuple[object, object]]) -> str:
    """The first few settings that differ, with their two values."""
    listed = [f"{key} is {shortened(one)} against {shortened(other)}" for key, (one, other) in pairs.items()]
    return ", ".join(listed[:3]) + (f", and {len(listed) - 3} more" if len(listed) > 3 else "")


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name outside `valid`, with the nearest match and all valid names."""
    names = list(valid)
    nearest = get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(names) or 'none'}.")


def check_name(kind: str, name: str, valid: Iterable[str]) -> str:
    """Return `name` if it is among `valid`."""
    names = list(valid)
    if name not in names:
        raise unknown_name(kind, name, names)
    return name


def whole_number(name: str, value: object, *, least: int = 1, most: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {shortened(value)}.")
    return int(value)


def check_snr(*snrs_db: float) -> None:
    """Refuse an SNR at which single precision would give out."""
    for snr_db in snrs_db:
        if not -60 <= snr_db <= 80:
            shown = shortened(snr_db) if isinstance(snr_db, int) else f"{snr_db:g}"
            raise InputError(f"The SNR must lie between -60 and 80 dB, not {shown}.")


def require_sionna_1() -> None:
    """Call this before importing Sionna. Sionna 2 is built on PyTorch, and would fail in some other way."""
    from importlib import metadata

    for distribution in ("sionna", "sionna-no-rt"):
        try:
            version = metadata.version(distribution)
        except metadata.PackageNotFoundError:
            continue
        if not version.startswith("1."):
            raise UnsupportedSionna(
                f"{distribution} {version} is installed, but cellfree-sionna needs Sionna 1.2, the last "
                f"release for TensorFlow. "
                f'Run: pip uninstall {distribution} && pip install "sionna-no-rt>=1.2,<2"'
            )
    _defer_ray_tracer()


def _defer_ray_tracer() -> None:
    """With Sionna RT installed, `import sionna` loads the ray tracer, which fails without LLVM.

    So the package is set up without running its `__init__`, and loads each of its parts on first use.
    """
    spec = None if "sionna" in sys.modules else importlib.util.find_spec("sionna")
    if (
        spec is None
        or spec.origin is None
        or not (folder := Path(spec.origin).parent).joinpath("rt").is_dir()
    ):
        return

    def load(name: str) -> ModuleType | str:
        if (folder / name / "__init__.py").is_file():
            return importlib.import_module(f"sionna.{name}")
        if name == "__version__":
            return str(importlib.import_module("sionna.phy").__version__)
        raise AttributeError(f"module 'sionna' has no attribute {name!r}")

    package = importlib.util.module_from_spec(spec)
    vars(package)["__getattr__"] = load
    sys.modules.setdefault("sionna", package)
