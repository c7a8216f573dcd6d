"""Deciding change from scores and imagery that the tests draw."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import shapely
from builders import GRID
from scipy import ndimage

from ebia_dl import InputError
from ebia_dl.change_detection.evidence import Epoch, pairs_to_compare
from ebia_dl.change_detection.patches import _broad_parts
from ebia_dl.change_detection.quality import year_weights
from ebia_dl.change_detection.series import Rules, build_change_series
from ebia_dl.config import PostprocessConfig
from ebia_dl.evaluation.adjusted_areas import adjusted_areas
from ebia_dl.io.site_grid import shared_grid
from ebia_dl.routes.postprocessing.vectoriser import extract_settlements
from ebia_dl.tiling.raster import in_memory

AREA = replace(GRID, height=80, width=80)
THRESHOLDS = PostprocessConfig(threshold=0.5, closing_m=0, smoothing_m=0, min_confidence=0.7)
LASTING, VILLAGE, QUARTER = np.s_[5:20, 5:20], np.s_[40:52, 40:52], np.s_[40:52, 52:64]
PATTERN = np.random.default_rng(0).normal(0, 100, (3, 80, 80))


@dataclass(frozen=True)
class DrawnEpoch(Epoch):
    built: np.ndarray = None


def epoch(runtime, year, built=(), mapped=None, unseen=None, weight=1.0):
    """What is `built` looks the same in every year, and fields never do. The model finds what is `mapped`."""
    random = np.random.default_rng(year)
    score, detail = np.full((80, 80), 0.02), random.normal(0, 100, (3, 80, 80))
    truth = np.zeros((80, 80), bool)
    for place in (LASTING, *built):
        truth[place] = True
        detail[:, *place] = PATTERN[:, *place] + 0.5 * detail[:, *place]
    for place in (LASTING, *(built if mapped is None else mapped)):
        score[place] = 0.97
    score = (ndimage.gaussian_filter(score, 0.6) + random.normal(0, 0.02, score.shape)).clip(0, 1)
    if unseen is not None:
        score[unseen], detail[:, unseen] = np.nan, np.nan
    raster = in_memory(score.astype(np.float32), AREA)
    polygons = extract_settlements(raster, THRESHOLDS, runtime).polygons
    return DrawnEpoch(year, raster, polygons, in_memory(np.rint(detail), AREA), weight, truth)


def compared(epochs):
    """As by a pair network that is right."""

    def alone(own, other):
        is_seen = ~np.isnan(own.score.read(AREA.window) + other.score.read(AREA.window))
        return in_memory(np.where(is_seen, np.where(own.built & ~other.built, 0.97, 0.02), np.nan), AREA)

    return {
        (a, b): (alone(epochs[a], epochs[b]), alone(epochs[b], epochs[a]))
        for a, b in pairs_to_compare(len(epochs))
    }


def series_of(runtime, epochs, comparisons):
    return build_change_series(epochs, comparisons, THRESHOLDS, Rules(0.25, False, 2), runtime)


@pytest.fixture(params=[True, False], ids=["with the pair network", "from the maps alone"])
def has_pairs(request):
    return request.param


@pytest.fixture
def followed(has_pairs):
    return lambda runtime, *epochs: series_of(runtime, epochs, compared(epochs) if has_pairs else {})


def events_of(series):
    return list(series.ledger.events[["kind", "from_year", "to_year"]].itertuples(index=False, name=None))


@pytest.mark.parametrize(
    ("standing", "kind"),
    [(([], [], [VILLAGE], [VILLAGE]), "emergent"), (([VILLAGE], [VILLAGE], [], []), "disappeared")],
)
def test_a_real_change_has_its_kind_years_area_and_confidence(runtime, followed, has_pairs, standing, kind):
    series = followed(runtime, *(epoch(runtime, 1990 + 10 * n, built) for n, built in enumerate(standing)))
    assert events_of(series) == [(kind, 2000, 2010)]
    assert series.ledger.events["area_ha"][0] == pytest.approx(12 * 12 * 0.09, rel=0.1)
    row = series.changes.set_index("status").loc[kind]
    assert (row["from_year"], row["to_year"]) == (2000, 2010)
    assert row["confidence"] > (0.95 if has_pairs else 0.7)
    assert list(series.trend["count"]) == [1 + len(built) for built in standing]


def test_growth_is_the_added_ground(runtime, followed):
    series = followed(runtime, epoch(runtime, 1990, [VILLAGE]), epoch(runtime, 2020, [VILLAGE, QUARTER]))
    assert events_of(series) == [("grown", 1990, 2020)]
    assert series.ledger.events["area_ha"][0] == pytest.approx(12 * 12 * 0.09, rel=0.15)
    assert sorted(series.changes["status"]) == ["grown", "unchanged"]


@pytest.mark.parametrize("missed", [0, 1, 2])
def test_a_village_that_one_map_misses_is_the_same_polygon_in_every_year(runtime, followed, missed):
    epochs = [epoch(runtime, 2000 + n, [VILLAGE], [] if n == missed else None) for n in range(3)]
    series = followed(runtime, *epochs)
    assert events_of(series) == []
    assert list(series.changes["status"]) == ["unchanged"] * 2
    assert (
        series.history.to_wkb().groupby("id")["geometry"].agg(["size", "nunique"]).values.tolist()
        == [[3, 1]] * 2
    )


def test_of_two_years_the_imagery_tells_a_demolition_from_a_miss(runtime, followed):
    before = epoch(runtime, 1990, [VILLAGE])
    assert events_of(followed(runtime, before, epoch(runtime, 2020, []))) == [("disappeared", 1990, 2020)]
    assert events_of(followed(runtime, before, epoch(runtime, 2020, [VILLAGE], []))) == []


def test_a_false_alarm_of_one_year_is_in_no_year(runtime, followed):
    series = followed(runtime, *(epoch(runtime, 2000 + n, [], [VILLAGE] * (n == 1)) for n in range(3)))
    assert [len(each.polygons) for each in series.settlements.values()] == [1, 1, 1]


def test_a_poor_year_counts_for_less(runtime, followed, has_pairs):
    before = epoch(runtime, 1990)
    good, poor = (followed(runtime, before, epoch(runtime, 2020, [VILLAGE], weight=w)) for w in (1, 0.25))
    assert events_of(good) == [("emergent", 1990, 2020)]
    assert (poor.ledger.events["confidence"] < 0.85).all() if has_pairs else events_of(poor) == []


def test_stripes_make_no_history_and_a_cloud_widens_the_years(runtime, followed):
    rows = np.indices((80, 80))[0]
    striped = epoch(runtime, 2010, [VILLAGE], unseen=rows % 10 < 3)
    series = followed(runtime, epoch(runtime, 2000, [VILLAGE]), striped)
    assert list(series.changes["status"]) == ["unchanged"] * 2
    assert shapely.equals_exact(*(each.polygons for each in series.settlements.values())).all()

    clouded = epoch(runtime, 2000, unseen=rows > 30)
    series = followed(runtime, epoch(runtime, 1990), clouded, epoch(runtime, 2010, [VILLAGE]))
    assert events_of(series) == [("emergent", 1990, 2010)]


def test_what_one_year_alone_saw_has_no_history(runtime, followed):
    clouded = epoch(runtime, 2020, unseen=np.indices((80, 80))[0] > 30)
    series = followed(runtime, epoch(runtime, 1990, [VILLAGE]), clouded)
    assert list(series.changes["status"]) == ["unchanged"]
    assert list(series.trend["count_all"]) == [2, 1]


def test_the_result_does_not_depend_on_the_tiles(runtime, followed):
    epochs = [epoch(runtime, 1990, [VILLAGE]), epoch(runtime, 2020, [VILLAGE, QUARTER])]
    whole, tiled = followed(runtime, *epochs), followed(replace(runtime, tile_size=23), *epochs)
    assert whole.history.to_wkb().equals(tiled.history.to_wkb())
    assert whole.trend.equals(tiled.trend)


def test_a_rim_of_one_pixel_is_growth(runtime):
    epochs = [epoch(runtime, 1990, [VILLAGE]), epoch(runtime, 2020, [np.s_[39:53, 39:53]])]
    series = series_of(runtime, epochs, compared(epochs))
    assert events_of(series) == [("grown", 1990, 2020)]
    assert series.ledger.events["area_ha"][0] == pytest.approx((14**2 - 12**2) * 0.09, rel=0.2)


def test_a_sure_gain_of_the_maps_counts_though_the_pair_network_misses_it(runtime):
    before = epoch(runtime, 1990, [VILLAGE])
    blind = compared([before, before])
    built = [before, epoch(runtime, 2020, [VILLAGE, QUARTER])]
    assert events_of(series_of(runtime, built, blind)) == [("grown", 1990, 2020)]
    missed = [epoch(runtime, 1990, [VILLAGE, QUARTER], [VILLAGE]), built[1]]
    assert events_of(series_of(runtime, missed, blind)) == []


@pytest.mark.parametrize(("earlier_score", "kind"), [(0.2, "grown"), (0, "emergent")])
def test_a_village_that_was_faint_before_it_got_a_quarter_is_not_new(runtime, earlier_score, kind):
    before = epoch(runtime, 1990, [VILLAGE], [])
    score = before.score.read(AREA.window).copy()
    score[VILLAGE] = earlier_score
    epochs = [replace(before, score=in_memory(score, AREA)), epoch(runtime, 2020, [VILLAGE, QUARTER])]
    assert events_of(series_of(runtime, epochs, compared(epochs))) == [(kind, 1990, 2020)]


def test_a_village_that_goes_from_beside_a_lasting_one_is_lost_if_maps_and_pair_network_agree(runtime):
    before, after = epoch(runtime, 1990, [VILLAGE, QUARTER]), epoch(runtime, 2020, [VILLAGE])
    lost, gained = compared([before, after])[0, 1]
    half_sure = {(0, 1): (in_memory(0.75 * lost.read(AREA.window), AREA), gained)}
    assert events_of(series_of(runtime, [before, after], half_sure)) == [("shrunk", 1990, 2020)]
    still_mapped = epoch(runtime, 2020, [VILLAGE], [VILLAGE, QUARTER])
    assert events_of(series_of(runtime, [before, still_mapped], half_sure)) == []


def test_a_new_quarter_does_not_take_along_the_lasting_ground_that_one_map_joins_to_it(runtime):
    town, ponds, quarter = np.s_[24:78, 2:20], np.s_[60:78, 20:78], np.s_[24:60, 20:78]
    epochs = [epoch(runtime, 1990, [town, ponds], [town]), epoch(runtime, 2020, [town, ponds, quarter])]
    nothing = compared(epochs)[0, 1][0]
    events = series_of(runtime, epochs, {(0, 1): (nothing, nothing)}).ledger.events
    rows = events["area_ha"].sum() / (58 * 0.09)
    assert 36 <= rows < 36 + 6  # of the ponds' 18 rows, those beside the quarter look changed too


def test_a_sure_loss_of_the_maps_counts_if_the_pair_network_sees_it_in_one_pair_of_years(runtime):
    epochs = [epoch(runtime, 1990, [VILLAGE]), epoch(runtime, 2000, [VILLAGE]), epoch(runtime, 2010, [])]
    seen = compared(epochs)
    lost, nothing = seen[0, 2]
    blind = dict.fromkeys(seen, (nothing, nothing))
    half_sure = blind | {(0, 2): (in_memory(0.7 * lost.read(AREA.window), AREA), nothing)}
    assert events_of(series_of(runtime, epochs, half_sure)) == [("disappeared", 2000, 2010)]
    assert events_of(series_of(runtime, epochs, blind)) == []


def test_a_town_that_the_last_map_misses_is_not_lost_however_large(runtime, has_pairs):
    town = np.s_[25:78, 10:78]
    epochs = [epoch(runtime, 1990, [town]), epoch(runtime, 2020, [town], [])]
    assert events_of(series_of(runtime, epochs, compared(epochs) if has_pairs else {})) == []


def test_what_no_map_takes_for_a_settlement_is_not_lost(runtime):
    epochs = [epoch(runtime, 1990, [VILLAGE], []), epoch(runtime, 2020)]
    assert events_of(series_of(runtime, epochs, compared(epochs))) == []


def test_a_narrow_rest_of_a_patch_is_dropped_though_an_overlay_left_a_line_in_it():
    narrow, broad = shapely.box(0, 0, 60, 900), shapely.box(200, 0, 500, 300)
    line = shapely.LineString([(0, 1000), (30, 1000)])
    assert _broad_parts(shapely.GeometryCollection([narrow, line])) == []
    (kept,) = _broad_parts(shapely.GeometryCollection([narrow, broad, line]))
    assert broad.covers(kept) and kept.area > 0.95 * broad.area


def test_a_years_weight_falls_with_its_imagery_and_not_with_its_villages(runtime):
    def weights(*epochs):
        return year_weights([each.score for each in epochs], [each.detail for each in epochs], runtime)

    few, many = epoch(runtime, 1990), epoch(runtime, 2020, [VILLAGE, QUARTER, np.s_[60:78, 5:75]])
    assert weights(few, many) == pytest.approx([1, 1], abs=0.02)
    unsure = replace(few, score=in_memory(few.score.read(AREA.window) / 2, AREA))
    assert weights(unsure, many) == pytest.approx([0.5, 1], abs=0.05)
    blurred = ndimage.gaussian_filter(few.detail.read(AREA.window), 2, axes=(1, 2))
    assert weights(replace(few, detail=in_memory(np.rint(blurred), AREA)), many)[0] < 0.6


def test_years_share_the_coarsest_pixels_on_the_ground_that_two_cover():
    finer = replace(AREA, west=AREA.west + 900, resolution=10, height=600, width=600)
    assert shared_grid([AREA, finer]) == replace(AREA, west=AREA.west + 900, width=50)
    with pytest.raises(InputError, match="No two years"):
        shared_grid([AREA, replace(AREA, west=0)])


def test_adjusted_areas_are_those_of_the_example_of_olofsson_et_al():
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    mapped_ha = 0.09 * np.array([200e3, 150e3, 3200e3, 6450e3])
    result = adjusted_areas(np.eye(4, dtype=int)[..., None] * counts, mapped_ha, mapped_ha, "abcd")
    classes = list(result["classes"].values())
    assert [each["estimate_ha"] for each in classes] == pytest.approx(
        [21_158, 11_686, 285_770, 581_386], abs=1
    )
    theirs = [1.96 * each["standard_error_ha"] for each in classes]
    assert theirs == pytest.approx([6_158, 3_756, 15_510, 16_282], abs=1)
    # Our intervals are like theirs for the common classes, and reach further up for the rare ones.
    reaches = [each["interval_ha"][1] - each["estimate_ha"] for each in classes]
    assert reaches[2:] == pytest.approx(theirs[2:], rel=0.05)
    assert reaches[0] > theirs[0] and reaches[1] > theirs[1]
    assert (classes[0]["ua"], classes[0]["pa"], result["oa"]) == pytest.approx((0.88, 0.75, 0.95), abs=0.005)
