"""Names, numbers and dates as people, Windows and spreadsheets write them."""

import datetime as dt
import re
import unicodedata

from dateutil import parser as dates

# The names of x and y in a table: first those that mean degrees.
COORDINATE_COLUMNS = (
    (("lon", "long", "lng", "longitude", "center_lon"), ("lat", "latitude", "center_lat")),
    (
        ("x", "easting", "location_x", "point_x", "xcoord"),
        ("y", "northing", "location_y", "point_y", "ycoord"),
    ),
)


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
