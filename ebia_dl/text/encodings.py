"""Turning bytes into text."""

import codecs
import logging
import re
from pathlib import Path

import chardet

from ebia_dl.errors import InputError

log = logging.getLogger(__name__)


def detect_encoding(raw: bytes) -> str | None:
    """Python's name for the likeliest encoding. None if it is no text."""
    era = chardet.EncodingEra.MODERN_WEB  # without the code pages of DOS and the old Macintosh
    return chardet.detect(raw, encoding_era=era, max_bytes=len(raw) + 1, compat_names=False)["encoding"]


def is_guess(encoding: str) -> bool:
    """Whether a detected encoding may be wrong. Those of Unicode are plain to see."""
    return not encoding.startswith(("ascii", "utf"))


def read_text(path: Path, encoding: str | None = None) -> str:
    try:
        return decode(path.read_bytes(), str(path), encoding)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def decode(raw: bytes, name: str, stated: str | None = None) -> str:
    """The text of a file, with Unix line ends."""
    raw = raw.removesuffix(b"\x1a")  # with which DOS ends a file
    if not (encoding := stated or detect_encoding(raw)):
        raise InputError(f"{name} is not a text file, or is damaged. Save it as UTF-8.")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is not in the encoding {encoding}. Save it as UTF-8.") from error
    if not stated and is_guess(encoding):
        log.warning("%s is not UTF-8 and was read as %s. Save it as UTF-8 if names differ.", name, encoding)
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").removeprefix("\ufeff")


def decode_field(raw: bytes, encoding: str) -> str:
    """The text without a last character that the field's end has cut."""
    return codecs.getincrementaldecoder(encoding)("replace").decode(raw)


def check_encoding(name: str) -> str:
    """Python's name for an encoding, which may be given as a `.cpg` file gives it: 936, or ANSI 1251."""
    try:
        found = codecs.lookup(re.sub(r"(?i)^(ansi |oem )?(\d+)$", r"cp\2", name.strip())).name
        b" ".decode(found, "replace")
    except LookupError:
        raise ValueError(f"'{name}' is not an encoding; give one such as utf-8, gbk or cp1252") from None
    return found
