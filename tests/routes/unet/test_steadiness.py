"""The map of a place depends only on the imagery near it, and survives what spoils imagery."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
from builders import FIXTURES, GRID, prepared, scene, site_of, textured
from rasterio import warp

import ebia_dl
from ebia_dl.config import UNetConfig
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.features.site_features import SiteFeatures
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.site_grid import read_area
from ebia_dl.routes.postprocessing.gaps import bridge_gaps
from ebia_dl.routes.unet.data.images import network_input
from ebia_dl.simulate.files import write_raster
from ebia_dl.tiling.raster import in_memory

STORED = FIXTURES / "format_2/unet"
SNOW, CLOUD = [0.8, 0.8, 0.78, 0.7, 0.08, 0.07], [0.6, 0.6, 0.6, 0.65, 0.5, 0.4]
SAND, MUDDY_WATER = [0.42, 0.5, 0.6, 0.66, 0.75, 0.7], [0.2, 0.27, 0.26, 0.12, 0.02, 0.01]


@pytest.fixture(scope="module")
def medians(site, tmp_path_factory):
    composite = prepared(site, tmp_path_factory.mktemp("composite"))
    return np.stack([composite[f"{role}_p50"] for role in ROLES])


@pytest.fixture
def grid(medians):
    return replace(GRID, height=medians.shape[1], width=medians.shape[2])


def source(path, bands=None, grid=None):
    if bands is not None:
        write_raster(path, bands.astype(np.float32), grid, np.nan)
    numbers = dict(zip(ROLES, range(1, 7), strict=True))
    return {"path": path, "date": "2020-06-01", "bands": numbers, "scale": 1, "offset": 0}


@pytest.fixture
def mapped(tmp_path):
    def run(imagery, checkpoint="world", **keys):
        return ebia_dl.predict(site_of(imagery, **keys), checkpoint, tmp_path / "out", report=False)

    return run


def iou(one, other, ground):
    one, other = (each.union_all() & ground for each in (one, other))
    return (one & other).area / (one | other).area


@pytest.mark.parametrize("checkpoint", ["world", STORED])
def test_a_small_area_maps_as_it_does_in_the_whole(mapped, medians, grid, tmp_path, checkpoint):
    imagery = source(tmp_path / "scene.tif", medians, grid)
    whole = mapped(imagery, checkpoint)
    # Its edge runs through a village.
    x, y = whole.geometry[whole.area.idxmax()].centroid.coords[0]
    box = bounds_in_degrees(grid.crop(grid.around((x, y - 700, x + 1500, y + 800))))
    part, area = mapped(imagery, checkpoint, area=box), read_area(box, grid.crs)
    assert iou(whole, part, area) > 0.995
    assert area.buffer(0.01).contains(part.union_all())


def test_a_file_next_to_the_area_counts_as_if_it_were_part_of_the_same(mapped, medians, grid, tmp_path):
    left, right = grid.window.split(grid.height, (grid.width + 1) // 2)
    halves = [
        source(tmp_path / f"{each.col}.tif", medians[:, *each.within(grid.window)], grid.crop(each))
        for each in (left, right)
    ]
    box = bounds_in_degrees(grid.crop(left.grow(-8)))
    whole = mapped(source(tmp_path / "scene.tif", medians, grid))
    assert iou(whole, mapped(halves, area=box), read_area(box, grid.crs)) > 0.995


def test_a_catalogue_gives_the_ground_around_the_area_too(services, site_file, runtime):
    services.write("items", [services.item(min(site_file.parent.glob("scenes/*_12203?_2020*")))])
    whole = fetch_imagery(ebia_dl.load_site(site_file), runtime).grid
    area = bounds_in_degrees(whole.crop(Window(60, 60, 10, 10)))
    inputs = SiteFeatures(fetch_imagery(site_of(services.source, area=area), runtime))
    around = inputs.grid.window.grow(50)
    assert (
        inputs.make_wide_composite().observed(around).sum()
        > 20 * inputs.make_composite().observed(around).sum()
        > 0
    )


def test_a_desert_30_km_away_changes_nothing(mapped, medians, grid, tmp_path):
    wide = grid.crop(Window(-3, -1301, grid.height + 3, grid.width + 1301))
    both = np.full((6, *wide.window.shape), np.nan)
    both[:, 3:, 1301:] = medians
    both[:, :, :300] = textured(replace(wide, width=300)) + 0.25
    alone = mapped(source(tmp_path / "alone.tif", medians, grid))
    assert iou(alone, mapped(source(tmp_path / "both.tif", both, wide)), grid.box()) > 0.999


def test_local_contrast_does_not_depend_on_the_area_either(medians, grid, tmp_path, runtime):
    imagery, window = source(tmp_path / "scene.tif", medians, grid), Window(40, 50, 20, 20)

    def seen(**keys):
        inputs = SiteFeatures(fetch_imagery(site_of(imagery, **keys), runtime))
        image = network_input(UNetConfig(normalise="local"), ["red_p50", "evi_p50"], {}, inputs).raster
        return image.read(image.grid.around(grid.bounds(window)))

    whole = seen()
    assert whole.std() > 0.5
    np.testing.assert_allclose(seen(area=bounds_in_degrees(grid.crop(window))), whole, atol=1e-4)


def test_a_village_under_stripes_is_one_polygon(mapped, medians, grid, tmp_path):
    whole = mapped(source(tmp_path / "scene.tif", medians, grid))
    rows, cols = np.indices(grid.window.shape)
    gaps = (rows - 0.15 * cols) % 16 < 3
    striped = mapped(source(tmp_path / "striped.tif", np.where(gaps, np.nan, medians), grid))
    assert iou(whole, striped, grid.box()) > 0.8
    assert striped.intersects(whole.geometry[whole.area.idxmax()]).sum() == 1
    assert list(striped.filter(like="share_").sum(axis=1)) == pytest.approx([1] * len(striped))


def test_only_narrow_gaps_in_the_area_are_bridged():
    score = np.full(GRID.window.shape, 0.8, np.float32)
    score[10:24, :25] = score[5:25, 30:48] = score[-3:] = np.nan
    area = GRID.box() - GRID.box(Window(0, 0, 40, 10))
    bridged = bridge_gaps(in_memory(score, GRID), area).read(GRID.window)
    assert bridged[10:24, 10:25] == pytest.approx(0.8)
    assert all(np.isnan(part).all() for part in (bridged[10:24, :10], bridged[5:25, 30:48], bridged[-3:]))


def test_an_export_in_degrees_maps_like_its_source(mapped, medians, grid, tmp_path):
    transform, width, height = warp.calculate_default_transform(
        grid.crs, 4326, grid.width, grid.height, *grid.bounds(), resolution=30 / 111_319.49
    )
    with rasterio.open(
        tmp_path / "degrees.tif", "w", "GTiff", width, height, 6, 4326, transform, "float32", np.nan
    ) as file:
        target = rasterio.band(file, list(file.indexes))
        warp.reproject(medians, target, src_transform=grid.transform, src_crs=grid.crs, src_nodata=np.nan)
    exported = mapped(source(tmp_path / "degrees.tif"))
    assert iou(mapped(source(tmp_path / "scene.tif", medians, grid)), exported, grid.box()) > 0.85


@pytest.mark.parametrize(
    ("spectrum", "keys", "is_masked"),
    [
        (SNOW, {}, True),
        (CLOUD, {}, True),
        (SNOW, {"mask_snow": False}, False),
        (SAND, {}, False),
        (MUDDY_WATER, {}, False),
    ],
)
def test_snow_and_thick_cloud_that_no_mask_marks_are_no_data(tmp_path, spectrum, keys, is_masked):
    bands, covered = textured(), np.zeros(GRID.window.shape, bool)
    covered[15:22, 10:33] = True
    bands[:, covered] = np.reshape(spectrum, (6, 1))
    bands[:, 2:6, 2:20] = 0.7  # a long white roof
    site = site_of(source(tmp_path / "scene.tif", bands, GRID), composite=keys)
    unseen = prepared(site, tmp_path / "out", tile_size=16)["count"] == 0
    assert (unseen == (covered & is_masked)).all()


def test_a_quality_band_is_believed_over_the_colour(tmp_path):
    bands = textured()
    bands[:, 10:30, 10:30] = np.reshape(CLOUD, (6, 1, 1))
    scene(tmp_path / "in", bands)
    assert prepared(site_of(tmp_path / "in"), tmp_path / "out")["count"].all()


def test_the_open_sea_has_no_village(mapped, tmp_path):
    grid = replace(GRID, height=120, width=120)
    waves = np.random.default_rng(0).lognormal(0, 0.15, grid.window.shape)
    sea = np.reshape([0.04, 0.035, 0.015, 0.008, 0.004, 0.003], (6, 1, 1)) * waves
    assert mapped(source(tmp_path / "sea.tif", sea, grid)).empty
