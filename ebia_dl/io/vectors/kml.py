"""KML and KMZ as one table. GDAL gives a layer a folder, and does not say which lies in which."""

import html
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import geopandas as gpd
import pandas as pd
import shapely

from ebia_dl.errors import InputError, suggest
from ebia_dl.geo.crs import WGS84
from ebia_dl.io.listing import File
from ebia_dl.text.encodings import check_encoding, decode

FOLDER = "folder"  # the column with the folder that a placemark lies in
FOLDERS = "folders"  # and that with all of them, from the outermost, as a tuple
LINK = "network link"  # and that with the address of places which are not in the file
MAX_MB = 2000
_CELL = r"<t[dh]\b[^>]*>((?:(?!</?t[dhr]\b).)*)</t[dh]>\s*"
_TABLE_ROW = re.compile(rf"<tr\b[^>]*>\s*{_CELL}{_CELL}</tr>", re.IGNORECASE | re.DOTALL)
_LINE = re.compile(r"^\s*([^\W\d][\w ]{0,30}?)\s*[=:：](?!//)\s*(.+?)\s*$", re.MULTILINE)  # noqa: RUF001


def read_kml(path: Path, documents: list[File], layer: str | None, encoding: str | None) -> gpd.GeoDataFrame:
    """A row a placemark. `layer` keeps one folder, with those in it."""
    rows: list[tuple[tuple[str, ...], dict[str, Any]]] = []
    seen, members = Counter[str](), {each.member for each in documents}
    for document in documents:
        rows += _placemarks(_parse(document, encoding), (), (), seen, Path(document.name).stem)
    rows = [(layers, row) for layers, row in rows if row.get(LINK) not in members]
    if not rows:
        raise InputError(f"{path} holds no layer with geometry. Export it again, or unpack it.")
    if layer is not None and layer not in (names := {name for layers, _ in rows for name in layers}):
        raise InputError(f"{path} has no layer '{layer}'. {suggest(layer, names)}")
    chosen = pd.DataFrame([row for layers, row in rows if layer is None or layer in layers])
    return gpd.GeoDataFrame(chosen, geometry="geometry", crs=WGS84)


def _parse(document: File, encoding: str | None) -> Element:
    """Without namespaces, which ArcGIS uses and does not declare."""
    raw = document.read_bytes(MAX_MB)
    if encoding is None and (declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", raw)):
        with suppress(ValueError):
            if not (name := check_encoding(declared[1].decode())).startswith("utf"):
                encoding = name
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(decode(raw, document.path, encoding).strip(), True)
    except expat.ExpatError as error:
        raise ValueError(error) from error
    return builder.close()


def _placemarks(
    parent: Element, folders: tuple[str, ...], layers: tuple[str, ...], seen: Counter[str], unnamed: str
) -> Iterator[tuple[tuple[str, ...], dict[str, Any]]]:
    """Each placemark's row, after the names by which `layer` finds it: GDAL's too, as in `villages (#2)`."""
    for child in parent:
        if child.tag == "Placemark":
            inside = folders or (unnamed,)
            row = {FOLDER: inside[-1], **_attributes(child), FOLDERS: inside, "geometry": _geometry(child)}
            yield layers or inside, row
        elif child.tag == "NetworkLink":
            inside, address = folders or (unnamed,), (child.findtext(".//href") or "").strip() or "?"
            yield layers or inside, {FOLDER: inside[-1], FOLDERS: inside, LINK: address, "geometry": None}
        elif child.tag in ("Document", "Folder"):
            name = (child.findtext("name") or "").strip() or unnamed
            seen[name] += 1
            names = (*layers, name, *([f"{name} (#{seen[name]})"] if seen[name] > 1 else []))
            if child.tag == "Document" and not folders:  # it is named as the file is, whatever it holds
                yield from _placemarks(child, (), names, seen, name)
            else:
                yield from _placemarks(child, (*folders, name), names, seen, unnamed)


def _attributes(placemark: Element) -> dict[str, str | None]:
    """ArcGIS and others write a feature's columns into its description, as a table or a line each."""
    description = (placemark.findtext("description") or "").strip()
    lines = _plain(re.sub(r"(?i)<br\s*/?>|</(p|div|li)>", "\n", description))
    pairs = _TABLE_ROW.findall(description) or _LINE.findall(lines)
    found: dict[str, str | None] = {_plain(key): _plain(value) for key, value in pairs}
    found = {key: None if value in ("", "<Null>") else value for key, value in found.items() if key}
    found |= {each.get("name", ""): each.findtext("value") or None for each in placemark.iter("Data")}
    found |= {each.get("name", ""): each.text for each in placemark.iter("SimpleData")}
    own = {"Name": (placemark.findtext("name") or "").strip() or None, "description": lines or None}
    taken = {key.lower() for key in found}
    return {key: value for key, value in own.items() if key.lower() not in taken} | found


def _plain(markup: str) -> str:
    return html.unescape(re.sub(r"<[^<>]*>", "", markup)).strip()


def _geometry(parent: Element) -> shapely.Geometry | None:
    parts: list[Any] = []
    for child in parent:
        if child.tag == "Polygon":
            sides = (child.findall(f"{side}BoundaryIs//coordinates") for side in ("outer", "inner"))
            outer, inner = ([ring for ring in map(_points, side) if len(ring) > 2] for side in sides)
            parts.append(shapely.Polygon(outer[0], inner) if outer else None)
        elif child.tag in ("Point", "LineString", "LinearRing"):
            points = _points(child.find("coordinates"))
            parts.append((shapely.LineString if points[1:] else shapely.Point)(points) if points else None)
        elif child.tag == "MultiGeometry":
            parts += list(shapely.get_parts(_geometry(child)))
    if len(parts := [part for part in parts if part is not None]) < 2:
        return parts[0] if parts else None
    kinds = {
        "Polygon": shapely.MultiPolygon,
        "LineString": shapely.MultiLineString,
        "Point": shapely.MultiPoint,
    }
    is_mixed = len({part.geom_type for part in parts}) > 1
    return (shapely.GeometryCollection if is_mixed else kinds[parts[0].geom_type])(parts)


def _points(coordinates: Element | None) -> list[tuple[float, float]]:
    """Longitudes and latitudes. KML gives nearly every point a height, which says nothing."""
    text = re.sub(r"\s*,\s*", ",", "" if coordinates is None else coordinates.text or "")
    return [(float(x), float(y)) for x, y, *_ in (point.split(",") for point in text.split())]
