import json

import numpy as np
import pytest
import shapely
from builders import GRID, boxes, write_polygons
from hypothesis import given
from hypothesis import strategies as st

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import Product
from ebia_dl.evaluation.adjusted_areas import adjusted_areas, adjusted_sum
from ebia_dl.evaluation.bootstrap import differences, interval, resampled_f1
from ebia_dl.evaluation.matching import match
from ebia_dl.evaluation.metrics import counts, metrics, scores
from ebia_dl.evaluation.points import point_metrics, random_points
from ebia_dl.evaluation.products import read_product
from ebia_dl.geo.crs import reproject
from ebia_dl.geo.grid import Window
from ebia_dl.simulate.files import write_raster


def strips(*spans):
    """Boxes 100 m high, so that 100 m of length is a hectare."""
    return boxes(*((start, 0, end, 100) for start, end in spans))


@pytest.mark.parametrize(
    ("mapped", "reference", "strict", "paper"),
    [
        ([(0, 400)], [(0, 400)], (1, 0, 0), (1, 0, 0)),
        ([(0, 200)], [(0, 400)], (1, 0, 0), (1, 0, 0)),  # an IoU of exactly 0.5
        ([(0, 200)], [(0, 410)], (0, 1, 1), (0, 0, 1)),
        ([(400, 800)], [(0, 400)], (0, 1, 1), (0, 1, 1)),  # touching is no overlap
        ([(0, 200), (200, 400)], [(0, 400)], (1, 1, 0), (1, 0, 0)),  # one to one
        ([(0, 400)], [(0, 200), (200, 400)], (1, 0, 1), (1, 0, 1)),
        ([(0, 150)], [(0, 250)], (1, 0, 0), (1, 0, 0)),  # match first: a small polygon can hit
        ([(0, 250)], [(0, 150)], (0, 0, 0), (0, 0, 0)),  # and one matched to a small reference is no FP
        ([(0, 150)], [(500, 650)], (0, 0, 0), (0, 0, 0)),
        ([], [(0, 400)], (0, 0, 1), (0, 0, 1)),
    ],
)
def test_tp_fp_and_fn_under_both_rules(mapped, reference, strict, paper):
    matching = match(strips(*mapped), strips(*reference), 2)
    assert (counts(matching, 0.5, "strict"), counts(matching, 0.5, "paper")) == (strict, paper)


def test_only_the_reference_area_is_scored():
    matching = match(strips((0, 2000), (3000, 3400)), strips((0, 400)), 0, shapely.box(0, 0, 500, 100))
    assert counts(matching) == (1, 0, 0)


def test_averages_run_over_nine_thresholds():
    result = scores(match(strips((0, 520)), strips((0, 1000)), 0), "strict")
    assert (result["f1_50"], result["a_f1"], result["a_pa"]) == pytest.approx((1, 5 / 9, 5 / 9))


cuts = st.lists(st.integers(0, 60), unique=True, max_size=14).map(sorted)


@given(cuts, cuts)
def test_the_index_finds_what_all_pairs_do(first, second):
    mapped, reference = (strips(*zip(edges[::2], edges[1::2], strict=False)) for edges in (first, second))
    hits = sum(any((m & r).area / (m | r).area >= 0.55 for m in mapped) for r in reference)
    assert counts(match(mapped, reference, 0), 0.55) == (hits, len(mapped) - hits, len(reference) - hits)


def test_merges_splits_and_accuracy_by_size_and_distance():
    mapped = strips((0, 700), (3000, 3400), (3500, 3900), (6000, 6150))
    reference = strips((0, 300), (400, 700), (3000, 3900), (6000, 6150))
    result = metrics(match(mapped, reference, 0), shapely.Point(0, 50))
    assert (result["merges"], result["splits"]) == (1, 1)
    assert [(row["from"], row["count"], row["pa50"]) for row in result["pa_by_size_ha"]] == [
        (1, 1, 1),
        (2, 2, 0),
        (5, 1, 0),
    ]
    assert [(row["from"], row["pa50"]) for row in result["pa_by_distance_km"]] == [(0, 0), (3, 0), (6, 1)]


def test_the_interval_is_near_the_binomial_one_and_differences_are_paired():
    reference = boxes(*((x * 300, y * 300, x * 300 + 100, y * 300 + 100) for x, y in np.ndindex(12, 12)))
    half = match(reference[::2], reference, 0)
    pa = 0.5 + np.array([-1.96, 1.96]) * np.sqrt(0.25 / 144)
    assert interval(resampled_f1({"a": half}, "strict")["a"]) == pytest.approx(2 * pa / (1 + pa), abs=0.015)
    assert differences({"a": half, "b": half})[0]["interval"] == [0, 0]


@pytest.mark.parametrize(("count", "lowest"), [(3, 0.610), (30, 0.940)])
def test_a_perfect_score_of_few_settlements_is_not_certain(tmp_path, count, lowest):
    """Wilson's lower end for n of n is J = n / (n + 1.96²), and F1 = 2 J / (1 + J)."""
    path = write_polygons(tmp_path / "a.gpkg", strips(*((x * 500, x * 500 + 200) for x in range(count))))
    assert ebia_dl.evaluate(path, path)["strict"]["f1_50_interval"] == pytest.approx([lowest, 1], abs=1e-3)


def drawn_on_the_map(counts, mapped_ha):
    """The arguments for points whose strata are the map's own classes."""
    return np.eye(len(counts), dtype=int)[..., None] * counts, np.array(mapped_ha), np.array(mapped_ha)


def test_the_area_estimate_follows_olofsson():
    result = point_metrics(*drawn_on_the_map([[180, 20], [4, 196]], [1000, 9000]))
    assert [result["points"][key] for key in ("pa", "ua", "oa")] == pytest.approx([180 / 184, 0.9, 0.94])
    error = 10_000 * np.sqrt(0.1**2 * 0.9 * 0.1 / 199 + 0.9**2 * 0.02 * 0.98 / 199)
    assert (result["area_ha"]["estimate"], result["area_ha"]["standard_error"]) == pytest.approx(
        (1080, error)
    )
    assert result["area_weighted"]["pa"] == pytest.approx(900 / 1080)


def test_points_that_show_no_error_leave_room_for_one():
    """With none in 50, the mid-P limit of the share is 1 − 0.05 ** (1 / 50)."""
    low, high = point_metrics(*drawn_on_the_map([[50, 0], [0, 50]], [100, 99_900]))["area_ha"]["interval"]
    assert (low, high) == pytest.approx((100 * 0.05 ** (1 / 50), 100 + 99_900 * (1 - 0.05 ** (1 / 50))))


@pytest.mark.parametrize("missed", [0.002, 0.05])
def test_the_interval_of_the_net_change_holds_it_95_times_in_100(missed):
    random, mapped_ha, signs = np.random.default_rng(0), [900, 300, 4000, 9000], np.array([1, -1, 0, 0])
    shares = [
        [0.6, 0.1, 0.1, 0.2],
        [0.2, 0.5, 0.1, 0.2],
        [0.05, 0.02, 0.9, 0.03],
        [missed, missed, 0, 1 - 2 * missed],
    ]
    truth, held = np.dot(mapped_ha, shares) @ signs, []
    for _ in range(400):
        sample = drawn_on_the_map(random.multinomial(100, shares), mapped_ha)
        low, high = adjusted_sum(*sample, signs)["interval_ha"]
        held.append(low <= truth <= high)
    assert 0.93 <= np.mean(held) <= (0.985 if missed > 0.01 else 1)


def test_with_many_points_the_interval_is_olofssons():
    sample = drawn_on_the_map([[9000, 1000], [500, 9500]], [1000, 9000])
    found = adjusted_areas(*sample, ["settlement", "other"])["classes"]["settlement"]
    usual = found["estimate_ha"] + 1.96 * found["standard_error_ha"] * np.array([-1, 1])
    assert found["interval_ha"] == pytest.approx(usual, abs=1.5)


@pytest.mark.parametrize("count", [50, 200])
@pytest.mark.parametrize(
    ("mapped_ha", "shares"),
    [
        ([100, 99_900], [[0.95, 0.05], [0.001, 0.999]]),
        ([5000, 95_000], [[0.8, 0.2], [0.02, 0.98]]),
        ([40_000, 60_000], [[0.85, 0.15], [0.2, 0.8]]),
        (
            [300, 20, 4000, 95_000],
            [
                [0.7, 0, 0.1, 0.2],
                [0, 0.5, 0.3, 0.2],
                [0.03, 0.01, 0.9, 0.06],
                [0.002, 0.0002, 0.008, 0.9898],
            ],
        ),
    ],
    ids=["rare", "usual", "common", "change"],
)
def test_an_interval_holds_the_true_area_95_times_in_100(mapped_ha, shares, count):
    random, mapped_ha, trials = np.random.default_rng(0), np.array(mapped_ha), 400
    truth, held = mapped_ha @ shares, 0
    for _ in range(trials):
        sample = drawn_on_the_map(random.multinomial(count, shares), mapped_ha)
        classes = adjusted_areas(*sample, "abcd"[: len(truth)])["classes"]
        low, high = np.array([each["interval_ha"] for each in classes.values()]).T
        held += (low <= truth) & (truth <= high)
    assert (held / trials >= 0.93).all()
    if len(truth) == 2 and min(truth) > 10_000:  # where a share is not near 0, it is no wider than it must be
        assert (held / trials <= 0.975).all()


def test_random_points_fall_evenly():
    area = shapely.multipolygons(strips((0, 100), (500, 800)))
    points = random_points(area, 4000, np.random.default_rng(0))
    assert shapely.intersects(area, points).all()
    assert (shapely.get_x(points) < 100).mean() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("kind", "value", "pixels"),
    [("wsf", 255, 1), ("ghs_built_s", 91, 1), ("ghs_built_s", 90, 0), (None, 1, 0)],
)
def test_products_are_brought_to_30_m_as_in_the_paper(tmp_path, runtime, kind, value, pixels):
    values = np.zeros(GRID.finer(3).window.shape, np.uint8)
    values[30, 30] = value
    write_raster(tmp_path / "product.tif", values, GRID.finer(3))
    assert (
        shapely.area(read_product(Product(path=tmp_path / "product.tif", kind=kind), GRID, runtime)).sum()
        == 900 * pixels
    )


def test_evaluate_scores_files_in_other_projections_beside_a_product(tmp_path):
    villages = [GRID.box(Window(2, 2, 6, 6)), GRID.box(Window(20, 20, 6, 6))]
    reference = write_polygons(tmp_path / "reference.gpkg", villages)
    in_degrees = reproject(np.array(villages[:1]), GRID.crs, "EPSG:4326")
    predicted = write_polygons(tmp_path / "map.geojson", in_degrees, 4326)
    write_raster(
        tmp_path / "wsf.tif",
        255 * (GRID.rasterize(np.array(villages), GRID.window) > 0).astype(np.uint8),
        GRID,
    )
    products = {"wsf": {"path": tmp_path / "wsf.tif", "kind": "wsf"}}
    result = ebia_dl.evaluate(predicted, reference, tmp_path / "out", products=products)
    assert json.loads((tmp_path / "out/metrics.json").read_text()) == result
    expected = {
        "tp": 1,
        "fp": 0,
        "fn": 1,
        "pa50": 0.5,
        "ua50": 1,
        "f1_50": 2 / 3,
        "a_pa": 0.5,
        "a_ua": 1,
        "a_f1": 2 / 3,
    }
    assert {key: result["paper"][key] for key in expected} == pytest.approx(expected)
    assert result["products"]["wsf"]["strict"]["f1_50"] == 1
    assert (
        (tmp_path / "out/tables/table3.csv")
        .read_text()
        .startswith("rule,measure,predicted,wsf\npaper,PA50,0.5,1")
    )
    assert ebia_dl.evaluate(write_polygons(tmp_path / "none.gpkg", []), reference)["strict"]["fn"] == 2
    with pytest.raises(InputError, match="nowhere near"):
        ebia_dl.evaluate(write_polygons(tmp_path / "far.gpkg", strips((0, 400))), reference)
