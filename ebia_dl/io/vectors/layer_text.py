"""Reading a layer whose text may be in any encoding, which old formats often do not state."""

import logging
from collections.abc import Collection
from contextlib import suppress

import geopandas as gpd

from ebia_dl.text.encodings import NAMES, WESTERN, decode_field, guess_encoding

log = logging.getLogger(__name__)

BYTES = "ISO-8859-1"  # each byte becomes the character of its number, so nothing is lost
_WITHOUT_ENCODING = (".shp", ".tab", ".mif")  # where these state none, GDAL takes `BYTES`


def read_layer(source: str, layer: str, encoding: str | None, expected: Collection[str]) -> gpd.GeoDataFrame:
    """The layer in the stated `encoding`, its own, or a guessed one. `expected` words help the guess."""
    frame = None
    if encoding is None:
        with suppress(UnicodeDecodeError):
            frame = gpd.read_file(source, layer=layer, on_invalid="fix")
    if frame is None:
        frame = gpd.read_file(source, layer=layer, on_invalid="fix", encoding=BYTES)
    elif not source.lower().endswith(_WITHOUT_ENCODING):
        return frame
    columns = [
        name for name in frame.columns if frame[name].dtype.kind == "O" and name != frame.geometry.name
    ]
    texts = {*frame.columns, *(value for name in columns for value in frame[name] if isinstance(value, str))}
    try:
        raw = {text: text.encode(BYTES) for text in sorted(texts) if not text.isascii()}
    except UnicodeEncodeError:  # the file stated its encoding, and GDAL has used it
        return frame
    if raw and encoding is None:
        encoding, is_sure = guess_encoding(list(raw.values()), expected)
        if not is_sure and encoding != WESTERN:
            log.warning(
                "%s does not state its encoding, and was read as %s. If its words look wrong, give it: "
                "{path: …, encoding: big5}.",
                source.rpartition("/")[2],
                NAMES[encoding],
            )
    decoded = {text: decode_field(each, encoding or BYTES, "replace") for text, each in raw.items()}
    for name in columns if decoded else ():
        frame[name] = frame[name].map(
            lambda value: decoded.get(value, value) if isinstance(value, str) else value
        )
    return frame.rename(columns=decoded)
