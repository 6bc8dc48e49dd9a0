"""Opening a user's file, in whatever encoding an editor chose, and naming it in every error."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from .limits import MOST_TEXT_BYTES, check_bytes

SPREADSHEETS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"}
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def read_text(path: Path) -> str:
    """The text of a UTF-8, UTF-16, UTF-32 or Windows-1252 file, with plain newlines."""
    with reading(path):
        return load_text(path)


def load_text(path: Path, most_bytes: int = MOST_TEXT_BYTES) -> str:
    """`read_text` for readers that name the file themselves."""
    check_file(path)
    check_bytes("the file", path.stat().st_size, most_bytes)
    # A pipe or a device states no size.
    with path.open("rb") as file:
        data = file.read(most_bytes + 1)
    check_bytes("the file", len(data), most_bytes)
    # Joined files carry byte-order marks in the middle, and DOS programs end with Ctrl-Z.
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "").rstrip("\x1a")
    text = re.sub(r"\r*\n|[\r\x85\u2028\u2029]", "\n", text)
    if control := re.search(r"[\x00-\x08\x0e-\x1a]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"line {line} holds the control character {control[0]!r}. Is this a text file?")
    if text.endswith("\ufffd"):
        raise InputError("the file ends in the middle of a character. Is it truncated?")
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) / 4:
        # The high bytes of digits and Latin letters are zero, which gives the width and the order.
        width = 4 if b"\0\0\0" in data else 2
        little_endian = data[width - 1 :: width].count(0) >= data[::width].count(0)
        return f"utf-{8 * width}-{'le' if little_endian else 'be'}"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "utf-8" if data.startswith(codecs.BOM_UTF8) else "cp1252"
    return "utf-8"
