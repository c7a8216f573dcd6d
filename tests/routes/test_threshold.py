from dataclasses import replace

import numpy as np
import pytest
from builders import scene, site_of, textured

from ebia_dl import InputError
from ebia_dl.config import ThresholdConfig
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.labels.land_cover import FULL_SHARE, main_class
from ebia_dl.labels.legends import Cover
from ebia_dl.routes.bundle import load_bundle
from ebia_dl.routes.protocol import LabelledSite, TrainingOptions
from ebia_dl.routes.threshold import route
from ebia_dl.routes.threshold.ellipse import fit_ellipse, robust_moments
from ebia_dl.routes.threshold.features import make_features
from ebia_dl.routes.threshold.segments import medians, segment
from ebia_dl.tiling.raster import in_memory

# R's data set `stackloss`.
STACKLOSS = np.array(
    [
        [80, 80, 75, 62, 62, 62, 62, 62, 58, 58, 58, 58, 58, 58, 50, 50, 50, 50, 50, 56, 70],
        [27, 27, 25, 24, 22, 23, 24, 24, 23, 18, 18, 17, 18, 19, 18, 18, 19, 19, 20, 20, 20],
        [89, 88, 90, 87, 87, 87, 93, 93, 87, 80, 89, 88, 82, 93, 89, 86, 72, 79, 80, 82, 91],
        [42, 37, 37, 28, 18, 18, 19, 20, 15, 14, 14, 13, 11, 12, 8, 7, 8, 8, 9, 15, 15],
    ]
).T


def test_the_robust_moments_equal_those_of_r():
    centre, shape = robust_moments(STACKLOSS)
    assert centre == pytest.approx([58.96905, 20.79263, 86.05588, 16.09028], abs=1e-5)
    assert np.diag(shape) == pytest.approx([60.47035, 8.085857, 24.404633, 72.80743], abs=1e-5)
    assert shape[0, 1] == pytest.approx(17.027203, abs=1e-6)


def test_the_ellipse_equals_the_test_vector_and_its_ends_are_its_farthest_points():
    ellipse = fit_ellipse(STACKLOSS[:, :2])
    assert [*ellipse.centre, ellipse.radius] == pytest.approx([59.101322, 20.829016, 2.643039], abs=1e-6)
    assert ellipse.shape.ravel() == pytest.approx([60.823712, 16.653027, 16.653027, 7.986106], abs=1e-6)
    farthest = np.linalg.norm(ellipse.outline() - ellipse.centre, axis=1).max()
    assert np.linalg.norm(ellipse.end(True) - ellipse.centre) == pytest.approx(farthest, rel=0.01)
    assert (ellipse.end(False) < ellipse.centre).all()


@pytest.mark.parametrize(
    ("points", "reason"), [(STACKLOSS[:3, :2], "4 are needed"), (STACKLOSS[:, [0, 0]], "one line")]
)
def test_too_few_or_collinear_points_make_no_ellipse(points, reason):
    with pytest.raises(ValueError, match=reason):
        fit_ellipse(points)


def test_regions_grow_to_the_edges_of_fields_and_get_their_medians():
    truth = np.kron([[0, 3], [6, 9]], np.ones((15, 15)))
    values = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    values[5, 5] = np.nan
    objects = segment(values[None], 0.1, 0.5)
    assert objects[5, 5] == 0
    assert len(np.unique(objects)) == 5
    assert (np.abs(medians(objects, values) - truth) < 0.05).mean() > 0.95


def settled(model, inputs):
    return route.predict(model, inputs, inputs.imagery.runtime).score.read(inputs.grid.window) == 1


def test_the_slope_test_removes_bare_soil(site, trained, runtime):
    example, model = LabelledSite.read(site, runtime), load_bundle(trained("threshold")).model
    grid = example.grid
    village = grid.rasterize(example.labels.settlements, grid.window) > 0
    bare = (main_class(example.labels.cover.read(grid.window)) == Cover.BARE) & ~village
    assert list(model.bands) == ["ndvi_max", "ndbi_min", "vv", "ndvi_slope"]
    without, with_slope = (
        settled(each, example.inputs) for each in (replace(model, bands=model.bands[:3]), model)
    )
    assert with_slope[bare].mean() < 0.3 * without[bare].mean()
    assert with_slope[village].mean() > 0.8 * without[village].mean()


def test_night_lights_mask_the_town(site, trained, runtime):
    example, model = LabelledSite.read(site, runtime), load_bundle(trained("threshold")).model
    grid = example.grid
    town = grid.pixels_inside(
        max(example.labels.settlements, key=lambda p: p.area).centroid.buffer(200), grid.window
    )
    rural = settled(replace(model, config=replace(model.config, max_night_light=10)), example.inputs)
    assert settled(model, example.inputs)[town].mean() > 0.5
    assert not rural[town].any()
    assert rural.any()


def test_what_a_site_lacks_is_left_out_and_said(site, runtime, caplog):
    example = LabelledSite.read(replace(site, radar=(), night_lights=()), runtime)
    model = route.fit(ThresholdConfig(min_archive_years=50), [example], TrainingOptions(), runtime).model
    assert model.details["left_out"] == ["vv", "ndvi_slope"]
    assert settled(model, example.inputs).any()
    assert all(words in caplog.text for words in ("its VV test", "its slope test", "does not mask towns"))


def test_too_few_dates_are_warned_of(site, runtime, tmp_path, caplog):
    make_features(ThresholdConfig(), SiteFeatures(fetch_imagery(site, runtime)), runtime)
    assert "dates that the threshold route needs" not in caplog.text
    scene(tmp_path / "in", textured())
    make_features(ThresholdConfig(), SiteFeatures(fetch_imagery(site_of(tmp_path / "in"), runtime)), runtime)
    assert "has 1 of the 6 or more dates" in caplog.text


def test_a_site_without_built_samples_is_explained(site, runtime):
    example = LabelledSite.read(site, runtime)
    shares = np.zeros((len(Cover), *example.grid.window.shape), np.uint8)
    shares[Cover.CROPS] = FULL_SHARE
    example = replace(example, labels=replace(example.labels, cover=in_memory(shares, example.grid, 0)))
    with pytest.raises(InputError, match="make no ellipse: there are 0"):
        route.fit(ThresholdConfig(), [example], TrainingOptions(), runtime)
