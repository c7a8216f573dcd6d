"""Only a real sample gives an area."""

import pandas as pd
import pytest
from builders import GRID, write_polygons

import ebia_dl
from ebia_dl import InputError
from ebia_dl.geo.grid import Window

VILLAGES = [GRID.box(Window(row, col, 8, 8)) for row in (5, 25) for col in (5, 35)]
VILLAGES_HA = 4 * 64 * 0.09


@pytest.fixture
def ground(tmp_path):
    return write_polygons(tmp_path / "ground.gpkg", [GRID.box()])


@pytest.fixture
def mapped(tmp_path):
    return write_polygons(tmp_path / "map.gpkg", VILLAGES)


@pytest.fixture
def sheet(tmp_path, mapped, ground):
    """Labelled as if the map were right."""
    drawn = ebia_dl.points(mapped, tmp_path / "points", area=ground, count=60)
    is_settled = sum(drawn.centroid.within(village) for village in VILLAGES)
    return pd.read_csv(tmp_path / "points/points.csv").assign(label=is_settled)


def test_rounded_coordinates_need_the_record(tmp_path, mapped, ground, sheet):
    for folder in (tmp_path, tmp_path / "points"):
        sheet.round(2).to_csv(folder / "done.csv", index=False)
    found = ebia_dl.assess(mapped, tmp_path / "points/done.csv", area=ground)
    assert found["area_ha"]["estimate"] == pytest.approx(VILLAGES_HA)
    with pytest.raises(InputError):
        ebia_dl.assess(mapped, tmp_path / "done.csv", area=ground)


def test_with_its_record_a_sample_serves_another_map(tmp_path, ground, sheet):
    sheet.to_csv(done := tmp_path / "points/done.csv", index=False)
    found = ebia_dl.assess(write_polygons(tmp_path / "half.gpkg", VILLAGES[:2]), done, area=ground)
    assert (found["area_ha"]["mapped"], found["area_ha"]["estimate"]) == pytest.approx(
        (VILLAGES_HA / 2, VILLAGES_HA)
    )


def test_a_repeated_row_counts_once(tmp_path, mapped, ground, sheet):
    pd.concat([sheet, sheet[:30]]).to_csv(done := tmp_path / "points/done.csv", index=False)
    counts = ebia_dl.assess(mapped, done, area=ground)["points"]
    assert (counts["tp"], counts["tn"]) == (60, 60)


def test_too_many_points_are_refused_at_once(tmp_path, mapped, ground):
    with pytest.raises(InputError, match="count"):
        ebia_dl.points(mapped, tmp_path / "points", area=ground, count=10**9)
