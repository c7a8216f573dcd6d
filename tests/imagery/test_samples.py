"""Real product files: each is read, or refused for the right reason."""

import json

import numpy as np
import pytest
from builders import flat, prepared, read, site_of

import ebia_dl
from ebia_dl import InputError
from ebia_dl.config import CompositeConfig, LandCover, Source
from ebia_dl.geo.crs import transformer
from ebia_dl.geo.grid import Grid
from ebia_dl.imagery.cloud_masks import RULES
from ebia_dl.imagery.products import sentinel2, stac
from ebia_dl.imagery.products.mtl import parse_mtl
from ebia_dl.io.remote.catalogue import item_date
from ebia_dl.labels.land_cover import main_class, read_land_cover
from ebia_dl.labels.legends import Cover


@pytest.fixture
def samples(shared):
    return shared / "samples"


def item(samples, pattern):
    (path,) = samples.glob(f"stac_{pattern}*")
    return json.loads(path.read_text())


@pytest.mark.parametrize(
    ("name", "nir"), [("LT05*", "B4"), ("LE07*", "B4"), ("LC08_L2SP_098*", "B5"), ("LC08_L2SP_008*", "B5")]
)
def test_level_2_scenes_give_the_values_of_their_clear_pixels(samples, tmp_path, name, nir):
    (folder,) = (samples / "landsat_scenes").glob(name)
    site = site_of(folder, int(folder.name[17:21]), composite={"max_cloud": 100, "harmonise": False})
    composite = prepared(site, tmp_path / "out")
    quality, values = (read(next(folder.glob(f"*_{layer}.TIF"))) for layer in ("QA_PIXEL", f"SR_{nir}"))
    expected = values[quality & 0b111111 == 0] * 0.0000275 - 0.2
    assert np.nanmedian(composite["nir_p50"]) == pytest.approx(np.median(expected), abs=0.01)
    assert composite["count"].mean() == pytest.approx(len(expected) / values.size, abs=0.03)


def test_every_mtl_gives_the_level_2_scaling(samples):
    files = list(samples.rglob("*_MTL.*"))
    assert len(files) == 16
    assert {parse_mtl(file.read_bytes(), file.name).surface_scaling(4) for file in files} == {
        (2.75e-05, -0.2)
    }


def test_a_level_1_bundle_is_read_on_request_only(samples, tmp_path):
    path = samples / "landsat_level1_tar"
    with pytest.raises(InputError, match=r"imagery\.level1: true"):
        ebia_dl.prepare(site_of(path, 2022), tmp_path / "out")
    assert (
        0.1
        < np.nanmedian(prepared(site_of({"path": path, "level1": True}, 2022), tmp_path / "out")["nir_p50"])
        < 0.6
    )


@pytest.mark.parametrize(
    ("folder", "year", "message"),
    [
        ("landsat_mtl", 2022, "lacks SR_B2"),
        ("sentinel2_metadata", 2022, "no band files"),
        ("hls", 2024, "lacks B02"),
    ],
)
def test_metadata_without_imagery_is_refused(samples, tmp_path, folder, year, message):
    with pytest.raises(InputError, match=message):
        ebia_dl.prepare(site_of(samples / folder, year), tmp_path / "out")


def test_the_offset_of_sentinel_2_follows_the_baseline(samples):
    found = [
        sentinel2.parse_metadata(file.read_bytes(), file.name) for file in samples.rglob("MTD_MSIL2A.xml")
    ]
    assert {each.baseline: each.offsets["B8A"] for each in found} == {"0214": 0, "0400": -1000, "0509": -1000}


def test_a_real_fmask_is_clear_on_land_and_water_alone(samples):
    values = np.unique(read(next(samples.glob("hls/*.tif"))))
    clear = set(values[RULES["fmask"](values.astype(np.int32), CompositeConfig())].tolist())
    assert clear == set(values.tolist()) & {0, 32, 64, 96, 128, 160, 192, 224}


def test_a_window_of_a_whole_worldcover_tile_shows_a_town_by_the_sea(samples, runtime):
    x, y = transformer("EPSG:4326", "EPSG:32632").transform(6.70, 0.37)  # São Tomé
    grid = Grid("EPSG:32632", x, y, 30, 200, 200)
    classes = main_class(
        read_land_cover(
            LandCover(path=samples / "worldcover", legend="WorldCover"), 2021, grid, runtime
        ).read(grid.window)
    )
    assert all((classes == kind).mean() > 0.05 for kind in (Cover.WATER, Cover.BUILT, Cover.TREES))
    assert classes[0, -1] == Cover.WATER


@pytest.mark.parametrize(
    ("pattern", "nir", "offset"),
    [
        ("planetary_computer/landsat", "SR_B5.TIF", -0.2),
        ("earth_search/landsat", "SR_B5.TIF", -0.2),
        ("planetary_computer/sentinel-2-l2a__S2B_MSIL2A_2019", "B8A_20m.tif", 0),
        ("planetary_computer/sentinel-2-l2a__S2B_MSIL2A_2024", "B8A_20m.tif", -0.1),
        ("earth_search/sentinel-2-c1", "B8A.tif", -0.1),
        ("earth_search/sentinel-2-l2a__S2A", "B8A.tif", 0),
        ("earth_search/sentinel-2-l2a__S2B", "B8A.tif", 0),
    ],
)
def test_each_providers_items_get_their_own_offset(samples, pattern, nir, offset):
    scene = stac.scene_of(item(samples, pattern), Source(stac="any"))
    assert scene.bands["nir"].path.endswith(nir)
    assert (scene.bands["nir"].offset, len(scene.bands)) == (offset, len(flat()))
    assert scene.quality


def test_radar_items_are_read_only_where_they_are_on_a_map_grid(samples):
    assert list(stac.scene_of(item(samples, "planetary_computer/sentinel-1"), Source(stac="any")).bands) == [
        "vv"
    ]
    with pytest.raises(InputError, match="raw amplitude"):
        stac.scene_of(item(samples, "earth_search/sentinel-1"), Source(stac="any"))


def test_requester_pays_needs_consent(samples):
    found, source = item(samples, "earth_search/landsat"), Source(stac="earth_search")
    with pytest.raises(InputError, match="billed to your AWS account"):
        stac.check_payer([found], [stac.scene_of(found, source)], source)


def test_land_cover_items_are_dated_by_their_start(samples):
    assert [item_date(item(samples, f"planetary_computer/{name}")).year for name in ("io", "esa")] == [
        2023,
        2021,
    ]


def test_every_item_of_the_search_pages_has_a_date(samples):
    items = [
        each
        for page in samples.glob("stac_*/search_page*")
        for each in json.loads(page.read_text())["features"]
    ]
    assert items
    assert all(2015 < item_date(each).year < 2026 for each in items)
