"""Opening a user's file, and naming it in every error."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

SPREADSHEETS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"}


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Put the file's name before the message of any input or system error."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}).") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def check_file(path: Path) -> None:
    """Refuse what no reader can use."""
    if path.is_dir():
        raise InputError("this is a directory, not a file.")
    if path.stat().st_size == 0 and path.is_file():
        raise InputError("the file is empty.")
    if path.suffix.lower() in SPREADSHEETS:
        raise InputError("spreadsheets are not read. Save the sheet as CSV.")
