"""Choosing a variable of a binary file, and reading a small one whole."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError, unknown_name
from .files import check_file
from .formats import SUFFIXES, UNNAMED, open_variables, parsing
from .limits import MOST_ENTRIES, check_array
from .stored import check_numeric, with_python

_WITH_VARIABLE = re.compile(rf"(.*?(?:{'|'.join(map(re.escape, SUFFIXES))})):(.+)", re.IGNORECASE)


def split_variable(path: Path | str) -> tuple[Path, str | None]:
    """The file, and the name after its colon."""
    match = _WITH_VARIABLE.fullmatch(str(path))
    return (Path(match[1]), match[2].replace("\\", "/")) if match else (Path(path), None)


def binary_format(path: Path | str) -> str | None:
    """The suffix of a binary file, such as `mat`, or None for any other file."""
    suffix = split_variable(path)[0].suffix.lower()
    return suffix[1:] if suffix in SUFFIXES else None


def load_array(
    path: Path | str, key: str, usual_names: Sequence[str], num_axes: int, most_entries: int = MOST_ENTRIES
) -> np.ndarray:
    """The variable named as in `file.mat:NAME`, else the only one, else the one with a usual name.

    It is meant for the setting `key`, which takes up to `num_axes` axes.
    """
    file, variable = split_variable(path)
    check_file(file)
    with parsing(file):
        variables = open_variables(file, most_entries)
        name = choose_variable(variables.names, variable, usual_names)
        stored = check_numeric(variables.open(name))
        if len(stored.shape) == num_axes + 1 and sum(size > 1 for size in stored.shape) > 1:
            raise InputError(many_drops(key, stored.shape, variables.python_to_load(name)))
        check_array(stored.shape, stored.dtype.itemsize, most_entries)
        stored.check_written()
        return np.asarray(stored.whole()).astype(complex if stored.is_complex else float)


def many_drops(key: str, shape: Sequence[int], loading: Sequence[str] = ()) -> str:
    """The refusal of an array with one axis too many. The lines `loading` read it into `array`."""
    layout = "  # as [num_aps, num_users, N, N]" * key.endswith("covariances")
    return with_python(
        f"its shape {list(shape)} has one axis too many, and a scenario takes the numbers of one drop. "
        "If the array holds many drops, sweep over them",
        "import numpy as np",
        "from cellfree_sionna import Scenario, run_study",
        *loading,
        "axis_of_drops = 0",
        f"drops = list(np.moveaxis(array, axis_of_drops, 0)){layout}",
        f'scenario = Scenario.load("paper", {{"{key}": drops[0]}})  # add your other settings',
        f'run_study(scenario, "drops", snr_db=None, sweep={{"{key}": drops}})',
    )


def choose_variable(names: list[str], variable: str | None, usual_names: Sequence[str]) -> str:
    if not names:
        raise InputError("the file holds no variables.")
    if variable is None:
        usual = {_plain(name) for name in usual_names}
        candidates = [name for name in names if _plain(name) in usual] or names
        if len(candidates) > 1:
            raise InputError(
                f"it holds the variables {', '.join(names)}. "
                f"Choose one by adding its name to the path, as in ':{candidates[0]}'."
            )
        return candidates[0]
    if names == [UNNAMED]:
        raise InputError(f"a .npy file holds one array, without a name. Remove ':{variable}'.")
    if (name := variable.strip().lstrip("/")) in names:
        return name
    # MATLAB writes a field as setup.H. Before v7.3 a file lists its structs, and not their fields.
    member = name.replace(".", "/")
    if member in names or member.partition("/")[0] in names:
        return member
    raise unknown_name("variable", variable, names)


def _plain(name: str) -> str:
    return name.lower().replace("_", "")
