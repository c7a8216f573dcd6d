"""Folders, descriptions and links in KML."""

import pytest

from ebia_dl import InputError
from ebia_dl.config import Outlines
from ebia_dl.io.vectors.reading import read_features, read_polygons


def placemark(number, name="", description=""):
    ring = " ".join(
        f"{117 + x / 100 + number / 50},{31 + y / 100},0" for x, y in ((0, 0), (1, 0), (1, 1), (0, 0))
    )
    return (
        f"<Placemark><name>{name}</name><description><![CDATA[{description}]]></description><Polygon>"
        f"<outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs>"
        "</Polygon></Placemark>"
    )


def folder(name, *parts):
    return f"<Folder><name>{name}</name>{''.join(parts)}</Folder>"


def kml(tmp_path, *parts, encoding="utf-8"):
    head = f'<?xml version="1.0" encoding="{encoding}"?><kml xmlns="http://www.opengis.net/kml/2.2">'
    text = f'{head}<Document xsi:schemaLocation="as ArcGIS writes it">{"".join(parts)}</Document></kml>'
    (path := tmp_path / "drawn.kml").write_bytes(text.encode(encoding))
    return path


def test_a_folder_is_taken_wherever_it_stands_and_those_in_it_must_be_settled(tmp_path):
    first = folder("villages", placemark(0), folder("later", placemark(1)))
    path = kml(tmp_path, first, folder("south", folder("villages", placemark(3)), placemark(4)))
    with pytest.raises(InputError, match=r"subfolder.*later"):
        read_polygons(Outlines(path=path, where={"folder": "villages"}))
    assert len(read_polygons(Outlines(path=path, where={"folder": ["villages", "later"]}))) == 3
    assert len(read_polygons(Outlines(path=path, where={"folder": "villages"}, checked=True))) == 2
    assert [len(read_features(path, layer)) for layer in ("villages", "villages (#2)", "south")] == [3, 1, 2]


@pytest.mark.parametrize(
    "form",
    [
        "<table><tr><td>{0}</td></tr><tr><td><table><tr id=1>\n<td>k</td>\n<td>{0}</td>\n</tr></table>",
        "<B>k</B> = {0}<BR><B>area</B> = 3<BR>",
        "k: {0}",
    ],
)
def test_a_description_holds_columns(tmp_path, form):
    marks = [placemark(number, "", form.format(word)) for number, word in enumerate(["村", "林"] * 2)]
    path = kml(tmp_path, *marks, encoding="gbk")
    assert len(read_polygons(Outlines(path=path, where={"k": "村"}))) == 2
    with pytest.raises(InputError, match=r"The column '(k|description)'"):
        read_polygons(Outlines(path=path))


def test_a_link_that_is_not_followed_is_refused(tmp_path):
    link = "<NetworkLink><Link><href>south.kml</href></Link></NetworkLink>"
    with pytest.raises(InputError, match=r"south\.kml"):
        read_polygons(Outlines(path=kml(tmp_path, placemark(0), link)))
