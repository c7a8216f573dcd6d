from dataclasses import replace

import numpy as np
import pytest
import shapely
from builders import GRID, boxes
from scipy import ndimage

from ebia_dl.change_detection.tracking import Snapshot, enforce_persistence, track_settlements
from ebia_dl.config import PostprocessConfig
from ebia_dl.config.models import UNPROCESSED
from ebia_dl.geo.grid import Window
from ebia_dl.geo.polygons import geometry_array
from ebia_dl.labels.legends import NO_COVER, Cover
from ebia_dl.labels.reference import Labels
from ebia_dl.routes.postprocessing.attributes import settlement_table
from ebia_dl.routes.postprocessing.tuning import middle_of_best, tune_postprocessing
from ebia_dl.routes.postprocessing.vectoriser import extract_settlements
from ebia_dl.tiling.raster import in_memory


def scores(*patches):
    values = np.zeros(GRID.window.shape, np.float32)
    for window, value in patches:
        values[window.within(GRID.window)] = value
    return in_memory(values, GRID)


@pytest.mark.parametrize("subpixel", [False, True])
@pytest.mark.parametrize("window", [Window(5, 7, 4, 6), Window(0, 0, 4, 6), Window(36, 44, 4, 6)])
def test_an_outline_lies_on_its_pixels_without_a_half_pixel_shift(runtime, subpixel, window):
    (polygon,) = extract_settlements(
        scores((window, 1)), replace(UNPROCESSED, subpixel=subpixel), runtime
    ).polygons
    assert polygon.bounds == pytest.approx(GRID.bounds(window), abs=0.05)


@pytest.mark.parametrize("subpixel", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_outlines_are_valid_and_do_not_depend_on_the_tiles(runtime, subpixel, seed):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).random(GRID.window.shape), 0.3 * seed)
    values[20:23, 20:23] = np.nan
    config = replace(
        UNPROCESSED,
        closing_m=30 * (seed == 3),
        smoothing_m=20 * (seed > 1),
        max_hole_ha=0.5,
        subpixel=subpixel,
    )
    whole, tiled = (
        extract_settlements(in_memory(values, GRID), config, replace(runtime, tile_size=size, workers=2))
        for size in (512, 7)
    )
    assert len(whole.polygons) > 1
    assert shapely.is_valid(whole.polygons).all()
    assert list(shapely.to_wkb(whole.polygons)) == list(shapely.to_wkb(tiled.polygons))
    assert list(whole.confidence) == list(tiled.confidence)


@pytest.mark.parametrize(("hole", "pixels"), [(0, 100), (np.nan, 96)])
def test_a_pond_is_filled_but_ground_never_seen_is_not(runtime, hole, pixels):
    score = scores((Window(5, 5, 10, 10), 1), (Window(8, 8, 2, 2), hole))
    assert list(
        shapely.area(extract_settlements(score, replace(UNPROCESSED, max_hole_ha=25), runtime).polygons)
    ) == [pixels * 900]


@pytest.mark.parametrize(("always_keep_ha", "kept_ha"), [(25, [36, 9]), (40, [9]), (None, [9])])
def test_a_low_confidence_drops_a_hamlet_but_never_a_town(runtime, always_keep_ha, kept_ha):
    town, hamlet, village = Window(2, 2, 20, 20), Window(28, 2, 10, 10), Window(28, 30, 10, 10)
    config = replace(UNPROCESSED, min_confidence=0.8, always_keep_ha=always_keep_ha)
    found = extract_settlements(scores((town, 0.6), (hamlet, 0.6), (village, 0.9)), config, runtime)
    assert list(shapely.area(found.polygons) / 1e4) == kept_ha


def test_the_attributes_of_a_square(runtime):
    cover = np.full(GRID.window.shape, Cover.TREES, np.uint8)
    cover[:8] = Cover.BUILT
    found = extract_settlements(scores((Window(5, 5, 10, 10), 0.8)), UNPROCESSED, runtime)
    row = settlement_table(found, in_memory(cover, GRID, NO_COVER), GRID, runtime).iloc[0]
    expected = {
        "id": 1,
        "area_ha": 9,
        "perimeter_m": 1200,
        "compactness": np.pi / 4,
        "confidence": 0.8,
        "share_built": 0.3,
        "share_trees": 0.7,
        "share_water": 0,
    }
    assert dict(row[list(expected)]) == pytest.approx(expected)


def test_tuning_drops_the_unsure_decoy_and_keeps_what_the_user_set(runtime):
    village, decoy = Window(5, 5, 10, 10), Window(25, 25, 10, 10)
    score = scores((village, 0.95), (decoy, 0.55))
    labels = Labels(
        geometry_array([GRID.box(village)]), GRID.box(), 1, None, geometry_array([]), np.empty(0, bool)
    )
    chosen = tune_postprocessing(PostprocessConfig(threshold=0.4), [(score, labels)], runtime)
    assert chosen.threshold == 0.4
    assert [
        p.contains(GRID.box(village).centroid) for p in extract_settlements(score, chosen, runtime).polygons
    ] == [True]


def test_few_settlements_take_the_middle_of_the_good_settings_and_many_take_the_best():
    f1 = np.array([[0.1, 0.44, 0.46, 0.45, 0.47, 0.5]])
    assert middle_of_best(f1, 25).tolist() == [0, 3]  # a standard error of 0.1
    assert middle_of_best(f1, 2500).tolist() == [0, 5]


def test_where_no_setting_finds_whole_settlements_the_agreement_of_areas_decides(runtime):
    """Most of the village scores 0.45, in strips too narrow to match it. Its centre scores higher."""
    strips = [(Window(5, 5 + 8 * number, 30, 5), 0.45) for number in range(5)]
    score = scores(*strips, (Window(15, 21, 5, 5), 0.95))
    village = GRID.box(Window(5, 5, 30, 37))
    labels = Labels(geometry_array([village]), GRID.box(), 1, None, geometry_array([]), np.empty(0, bool))
    chosen = tune_postprocessing(PostprocessConfig(closing_m=0, smoothing_m=0), [(score, labels)], runtime)
    assert shapely.area(extract_settlements(score, chosen, runtime).polygons).sum() > 0.6 * village.area


EVERYWHERE, NOWHERE = shapely.box(-1e4, -1e4, 1e4, 1e4), shapely.box(9e3, 9e3, 1e4, 1e4)
HOME, WIDE, LEFT, RIGHT = (0, 0, 200, 200), (0, 0, 500, 200), (0, 0, 250, 200), (300, 0, 500, 200)


def years(*maps):
    """Each map is a list of boxes, or None for a year in which the ground was not seen."""
    return [
        Snapshot(2000 + n, boxes(*each or []), NOWHERE if each is None else EVERYWHERE)
        for n, each in enumerate(maps)
    ]


@pytest.mark.parametrize(
    ("maps", "statuses"),
    [
        (([HOME], [(10, 0, 220, 200)]), ["unchanged"]),
        (([], [HOME]), ["emergent"]),
        (([HOME], []), ["disappeared"]),
        (([HOME], [WIDE]), ["grown"]),
        (([WIDE], [HOME]), ["shrunk"]),
        (([LEFT, RIGHT], [WIDE]), ["merged", "merged"]),
        (([WIDE], [LEFT, RIGHT]), ["split", "split"]),
        (([HOME], None), ["unknown"]),
        ((None, [HOME]), ["unknown"]),
        (([HOME], None, [HOME]), ["unchanged"]),
        (([(0, 0, 90, 100)], [(0, 0, 150, 100)]), ["grown"]),
        (([(0, 0, 50, 50)], [HOME]), ["emergent"]),
        (([HOME], [(0, 0, 50, 50)]), ["disappeared"]),
        (([], []), []),
    ],
)
def test_what_became_of_a_settlement(maps, statuses):
    assert list(track_settlements(years(*maps), 0.25, 1, GRID.crs)[0]["status"]) == statuses


def test_an_id_follows_its_settlement_through_the_years():
    far = (1000, 0, 1200, 200)
    _, history = track_settlements(years([HOME], [far, HOME], [HOME, far]), 0.25, 1, GRID.crs)
    assert list(zip(history["id"], history.bounds["minx"], strict=True)) == [(1, 0)] * 3 + [(2, 1000)] * 2


@pytest.mark.parametrize(("maps", "count"), [(([HOME], [], [HOME]), 1), (([], [HOME], []), 0)])
def test_a_flicker_of_one_step_can_be_smoothed_away(maps, count):
    assert [len(each.polygons) for each in enforce_persistence(years(*maps))] == [count] * 3
