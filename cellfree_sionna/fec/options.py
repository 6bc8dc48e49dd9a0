"""Checks of the decoders' arguments, which bear the names that Sionna's `LDPC5GDecoder` gives them."""

from numbers import Real

import numpy as np
import tensorflow as tf

from ..errors import InputError, check_name, unknown_name, whole_number
from ..numerics.kernels.ldpc import LLR_MAX

MAX_ITERATIONS = 10_000
CN_UPDATES = ("boxplus", "boxplus-phi", "minsum", "offset-minsum")
CN_SCHEDULES = ("flooding", "layered")
#: Sionna's other keywords, with the values at which the fast decoder does what Sionna's does
_FIXED: dict[str, tuple[object, ...]] = {
    "vn_update": ("sum",),
    "llr_max": (LLR_MAX,),
    "v2c_callbacks": (None, [], ()),
    "c2v_callbacks": (None, [], ()),
    "prune_pcm": (True, False),
}


def _plain(value: object) -> object:
    """The Python value of a NumPy scalar or of an eager scalar tensor."""
    value = value.numpy() if hasattr(value, "numpy") else value
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def check_flag(name: str, value: object) -> bool:
    value = _plain(value)
    if not isinstance(value, Real) or value not in (0, 1):
        hint = f" Write cn_update={value!r}." if str(value) in CN_UPDATES else ""
        raise InputError(f"{name} must be True or False, not {value!r}.{hint}")
    return bool(value)


def check_num_iter(value: object) -> int:
    return whole_number("num_iter", _plain(value), least=0, most=MAX_ITERATIONS)


def check_precision(precision: str | None) -> str | None:
    return None if precision is None else check_name("precision", precision, ("single", "double"))


def check_llr_type(dtype: np.dtype | tf.DType, name: str = "llr") -> None:
    """Refuse NumPy's and TensorFlow's types that hold no real numbers: symbols, or decided bits."""
    if not dtype.name.startswith(("float", "bfloat", "int", "uint")):
        raise InputError(f"{name} must hold real numbers, but has the type {dtype.name}.")


def check_rule(cn_update: object, cn_schedule: object) -> tuple[str, str]:
    """The names of the check nodes' update and schedule. Sionna's "min" is "minsum"."""
    for keyword, value, names in (
        ("cn_update", cn_update, CN_UPDATES),
        ("cn_schedule", cn_schedule, CN_SCHEDULES),
    ):
        if not isinstance(value, str):
            raise InputError(f"{keyword} must be one of {', '.join(names)}, not a {type(value).__name__}.")
    cn_update = "minsum" if cn_update == "min" else cn_update
    cn_update = check_name("cn_update", str(cn_update), CN_UPDATES)
    return cn_update, check_name("cn_schedule", str(cn_schedule), CN_SCHEDULES)


def refuse_what_is_lacking(**keywords: object) -> None:
    """Accept Sionna's other keywords at the values that the fast decoder has, and refuse all else."""
    for keyword, given in keywords.items():
        if keyword not in _FIXED:
            taken = "cn_update", "cn_schedule", "num_iter", "return_state", "msg_v2c"
            raise unknown_name("keyword", keyword, (*taken, *_FIXED))
        value = _plain(given)
        if not isinstance(value, Real | str | list | tuple | None) or value not in _FIXED[keyword]:
            raise InputError(
                f"FastLDPC5GDecoder has only {keyword}={_FIXED[keyword][0]!r}. "
                "For anything else, use Sionna's LDPC5GDecoder."
            )
