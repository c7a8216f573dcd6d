"""Text, numbers and dates as people, Windows and spreadsheets write them."""

import codecs
import datetime as dt
import logging
import re
import unicodedata
from pathlib import Path

from dateutil import parser as dates

from ebia_dl.errors import InputError
from ebia_dl.text.encodings import NAMES, guess_encoding

log = logging.getLogger(__name__)

# The names of x and y in a table: first those that mean degrees.
COORDINATE_COLUMNS = (
    (("lon", "long", "lng", "longitude"), ("lat", "latitude")),
    (("x", "easting"), ("y", "northing")),
)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # starts like the UTF-16 mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    try:
        return decode(path.read_bytes(), str(path), encoding)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show, and else UTF-8."""
    encoding = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return encoding


def decode(raw: bytes, name: str, stated: str | None = None) -> str:
    """The text of a file in the `stated` encoding, any of Unicode or a guessed one, with Unix line ends."""
    encoding = encoding_of(raw) if stated in (None, "utf-8") else str(stated)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if stated:
            raise InputError(f"{name} is not in the encoding {stated}. Save it as UTF-8.") from error
        if encoding != "utf-8-sig" or b"\0" in raw:
            raise InputError(f"{name} is not a text file, or is damaged. Save it as UTF-8.") from error
        encoding = guess_encoding([raw]).encoding
        log.warning(
            "%s is not UTF-8 and was read as %s. Save it as UTF-8 if names differ.", name, NAMES[encoding]
        )
        text = raw.decode(encoding, errors="replace")
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").rstrip("\x1a")


def normalise_name(value: object) -> str:
    """A column's name or value without its case, spacing or Latin accents; 1.0 is 1, and so is true."""
    text = re.sub(r"[\u0300-\u036f\ufeff]", "", unicodedata.normalize("NFKD", str(value))).strip().casefold()
    text = re.sub(r"^(-?\d+)[.,]0+$", r"\1", re.sub(r"(?<=\S)[\s-]+", "_", text))
    return {"true": "1", "false": "0"}.get(text, text)


def normalise_cell(value: object) -> str:
    """A header or answer without its case, units, quotes or spacing."""
    text = re.sub(r"[(\[].*?[)\]]|[\ufeff\u200b]", "", str(value)).strip(" \t\"'").lower()
    return re.sub(r"(?<=[a-z])[\s-]+", "_", text)


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """A number with a decimal point or comma. `1,234` is refused unless commas are known to be decimal."""
    text = text.strip().replace("−", "-")
    if not decimal_comma and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"'{text}' can be read in two ways; write it with a decimal point and no separator")
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text):
        raise ValueError(f"'{text}' is not a number")
    return float(text.replace(",", "."))


def parse_date(text: str) -> dt.date:
    """A whole date in any common spelling. `01/02/2024` is refused: either could be the month."""
    text = text.strip()
    if re.match(r"\d{4}", text):
        day_first = [False]
    elif re.match(r"\d+\.\s?\d+\.", text):
        day_first = [True]
    else:
        day_first = [True, False]
    try:
        # Two defaults show up a date whose day, month or year the parser had to supply.
        readings = {
            dates.parse(text, dayfirst=first, default=default).date()
            for first in day_first
            for default in (dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 3))
        }
    except (ValueError, OverflowError) as error:
        raise ValueError(f"'{text}' is not a date; write it as YYYY-MM-DD") from error
    if len(readings) > 1 or not re.search(r"\d{4}", text):
        raise ValueError(f"'{text}' can be read as more than one date; write it as YYYY-MM-DD")
    return readings.pop()
