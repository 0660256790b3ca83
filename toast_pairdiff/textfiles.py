"""Decoding of text files that people write, on any system and with any editor."""

import codecs
import os
import re
from pathlib import Path

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, without byte-order mark and with "\\n" line ends.

    Reads UTF-8, and UTF-16 or UTF-32 with a byte-order mark. Legacy code pages cannot be told
    apart, so they are refused rather than guessed.

    Raises:
        ValueError: The file cannot be read or decoded; the message says why.
    """
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw:
        raise ValueError(
            f"{path} is a binary file, or UTF-16 without a byte-order mark: save it as UTF-8 text"
        )
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((raw[: error.start] + b".").splitlines())
        raise ValueError(
            f"{path}, line {line}: byte 0x{raw[error.start]:02x} is not valid "
            f"{encoding.upper()}: save the file as UTF-8 text"
        ) from error
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))
