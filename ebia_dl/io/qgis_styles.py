"""Styles that QGIS applies when it opens the file beside them."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

from ebia_dl.common.atomic import atomic_write

Style = tuple[str, Mapping[str, str]]  # a column, and a colour for each of its values
ORANGE = "#e69f00"
CASING = "40,40,40,255"  # under each outline, so that a pale one shows on white as well as on imagery


def write_vector_style(path: Path, style: Style | None, *, filled: bool = True) -> None:
    """Polygons in a colour for each value of a column; with no `style`, all in orange."""
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    column, colours = style or ("", {"": ORANGE})
    kind = "categorizedSymbol" if style else "singleSymbol"
    renderer = SubElement(root, "renderer-v2", type=kind, attr=column)
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for number, (value, colour) in enumerate(colours.items()):
        if style:
            label = value.replace("_", " ")
            SubElement(categories, "category", value=value, label=label, symbol=str(number), render="true")
        symbol = SubElement(symbols, "symbol", name=str(number), type="fill")
        rgb = ",".join(map(str, bytes.fromhex(colour[1:])))
        _add_fill(symbol, color=f"{rgb},{90 if filled else 0}", outline_color=CASING, outline_width="0.7")
        _add_fill(symbol, style="no", outline_color=f"{rgb},255", outline_width="0.45")
    _save(path, root)


def write_class_style(path: Path, classes: Mapping[int, tuple[str, str]]) -> None:
    """A raster of classes, with the name and the colour of each value."""
    root = Element("qgis", version="3.22")
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", type="paletted", band="1", opacity="1")
    palette = SubElement(renderer, "colorPalette")
    for value, (name, colour) in classes.items():
        SubElement(palette, "paletteEntry", value=str(value), label=name, color=colour, alpha="255")
    _save(path, root)


def write_probability_style(path: Path) -> None:
    """From dark blue to yellow. In QGIS's own greys, ground with no data is as white as a sure settlement."""
    root, kind = Element("qgis", version="3.22"), {"type": "singlebandpseudocolor", "band": "1"}
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", kind, opacity="1")
    ramp = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED")
    for value, colour in {"0": "#00224e", "0.5": "#7d7c78", "1": "#fee838"}.items():
        SubElement(ramp, "item", value=value, label=value, color=colour, alpha="255")
    _save(path, root)


def _add_fill(symbol: Element, **settings: str) -> None:
    options = SubElement(SubElement(symbol, "layer", {"class": "SimpleFill"}), "Option", type="Map")
    for name, value in {**settings, "joinstyle": "round"}.items():
        SubElement(options, "Option", name=name, value=value, type="QString")


def _save(path: Path, root: Element) -> None:
    with atomic_write(path.with_suffix(".qml")) as partial:
        partial.write_text(tostring(root, encoding="unicode"), encoding="utf-8")
