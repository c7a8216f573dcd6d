"""Finding the encoding of text that does not state one."""

import codecs
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

WESTERN, CHINESE, CYRILLIC = "cp1252", "gb18030", "cp1251"
NAMES = {WESTERN: "Windows-1252", CHINESE: "GBK", CYRILLIC: "Windows-1251", "utf-8": "UTF-8"}  # of guesses
# The code pages of Windows and DOS in which tables are met, the commonest first.
_CODE_PAGES = (
    WESTERN,
    CHINESE,
    "cp950",
    "cp932",
    "cp949",
    CYRILLIC,
    "cp1250",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp1258",
    "cp874",
    "cp850",
    "cp866",
)


class Guess(NamedTuple):
    encoding: str
    is_sure: bool


def decode_field(raw: bytes, encoding: str, errors: str = "strict") -> str:
    """The text without a last character that the field's end has cut."""
    return codecs.getincrementaldecoder(encoding)(errors).decode(raw)


def guess_encoding(fields: Sequence[bytes], expected: Collection[str] = ()) -> Guess:
    """UTF-8 if it fits; else one under which an `expected` word is there; else the likeliest."""
    readings = {name: texts for name in ("utf-8", *_CODE_PAGES) if (texts := _read(fields, name))}
    words = [word.casefold() for word in expected if not word.isascii()]
    for name, texts in readings.items():
        if any(word == text.strip().casefold() for word in words for text in texts):
            return Guess(name, True)
    if "utf-8" in readings and not all(text.isascii() for text in readings["utf-8"]):
        return Guess("utf-8", True)
    # Accented letters stand among plain ones. Other scripts make whole words of high bytes.
    runs = [run for field in fields for run in re.findall(rb"[\x80-\xff]+", field)]
    high, in_words = b"".join(runs), sum(len(run) for run in runs if len(run) > 2)
    if 2 * in_words <= len(high):
        return Guess(WESTERN, False)
    is_cyrillic = sum(byte >= 0xE0 for byte in high) > 0.7 * len(high)  # its small letters
    return Guess(CYRILLIC if is_cyrillic or CHINESE not in readings else CHINESE, False)


def _read(fields: Sequence[bytes], encoding: str) -> list[str]:
    try:
        return [decode_field(field, encoding) for field in fields]
    except UnicodeDecodeError:
        return []


def check_encoding(name: str) -> str:
    """Python's name for an encoding, which may be given as a `.cpg` file gives it: 936, or ANSI 1251."""
    try:
        found = codecs.lookup(re.sub(r"(?i)^(ansi |oem )?(\d+)$", r"cp\2", name.strip())).name
        b" ".decode(found, "replace")
    except LookupError:
        raise ValueError(f"'{name}' is not an encoding; give one such as utf-8, gbk or cp1252") from None
    return found
