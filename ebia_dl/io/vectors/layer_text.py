"""Reading a layer whose text may be in any encoding, which old formats often do not state."""

import logging

import geopandas as gpd
import pyogrio

from ebia_dl.text.encodings import decode_field, detect_encoding, is_guess

log = logging.getLogger(__name__)

BYTES = "ISO-8859-1"  # each byte becomes the character of its number, so nothing is lost


def read_layer(source: str, layer: str, encoding: str | None) -> gpd.GeoDataFrame:
    """The layer in the stated `encoding`, its own, or a detected one."""
    if encoding is None:
        try:
            if pyogrio.read_info(source, layer)["encoding"] != BYTES:  # which GDAL takes where none is stated
                return gpd.read_file(source, layer=layer, on_invalid="fix")
        except UnicodeDecodeError:  # in a shapefile that states UTF-8, a field's end has cut a character
            encoding = "utf-8" if source.lower().endswith(".shp") else None
    frame = gpd.read_file(source, layer=layer, on_invalid="fix", encoding=BYTES)
    columns = [
        name for name in frame.columns if frame[name].dtype.kind == "O" and name != frame.geometry.name
    ]
    texts = {*frame.columns, *(value for name in columns for value in frame[name] if isinstance(value, str))}
    raw = {text: text.encode(BYTES) for text in sorted(texts) if not text.isascii()}
    if encoding is None:
        encoding = detect_encoding(b" ".join(raw.values())) or BYTES
        if is_guess(encoding):
            log.info("%s states no encoding, and was read as %s.", source.rpartition("/")[2], encoding)
    decoded = {text: decode_field(each, encoding) for text, each in raw.items()}
    for name in columns if decoded else ():
        frame[name] = frame[name].map(
            lambda value: decoded.get(value, value) if isinstance(value, str) else value
        )
    return frame.rename(columns=decoded)
