import datetime as dt
import shutil
import tarfile
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from builders import DAY, GRID, SPECTRUM, flat, prepared, scene, site_of, spectrum_of, textured

import ebia_dl
from ebia_dl import InputError
from ebia_dl.geo.crs import bounds_in_degrees, transformer
from ebia_dl.geo.grid import Grid
from ebia_dl.io import listing
from ebia_dl.simulate.files import write_raster
from ebia_dl.simulate.sensors import CLEAR, CLOUD


@pytest.fixture
def scenes(tmp_path):
    return tmp_path / "scènes [2020]"


def test_the_composite_is_on_the_scenes_own_pixels(scenes, tmp_path):
    scene(scenes, values := textured())
    composite = prepared(site_of(scenes), tmp_path / "out")
    np.testing.assert_allclose(composite["nir_p50"], values[3], atol=2e-5)
    with rasterio.open(tmp_path / "out/composite.tif") as file:
        assert (file.transform, file.crs, file.dtypes[0]) == (GRID.transform, GRID.crs, "float32")
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


@pytest.mark.parametrize("satellite", [5, 7])
def test_tm_and_etm_are_harmonised_unless_switched_off(scenes, tmp_path, satellite):
    scene(scenes, satellite=satellite)
    roy = SPECTRUM * [0.8474, 0.8483, 0.9047, 0.8462, 0.8937, 0.9071] + [
        0.0003,
        0.0088,
        0.0061,
        0.0412,
        0.0254,
        0.0172,
    ]
    assert spectrum_of(prepared(site_of(scenes), tmp_path / "a")) == pytest.approx(roy, abs=2e-5)
    as_it_is = site_of(scenes, composite={"harmonise": False})
    assert spectrum_of(prepared(as_it_is, tmp_path / "b")) == pytest.approx(SPECTRUM, abs=2e-5)


def test_quality_flags_mask_what_they_should(scenes, tmp_path):
    flags = {21824: 1, 21952: 1, 5440: 1, 0: 0, 1: 0, 22280: 0, 23888: 0, 21826: 0, 21828: 0, 21856: 0}
    quality = np.full(GRID.window.shape, CLEAR)
    quality[0, : len(flags)] = list(flags)
    folder = scene(scenes, quality=quality)
    saturation = np.zeros(GRID.window.shape, np.uint16)
    saturation[1, :2] = 1, 1 << 4  # the coastal band, which is not used, and NIR
    write_raster(folder / f"{folder.name}_QA_RADSAT.TIF", saturation, GRID)
    composite = prepared(site_of(scenes), tmp_path / "out")
    assert list(composite["count"][0, : len(flags)]) == list(flags.values())
    assert list(composite["count"][1, :2]) == [1, 0]
    assert all(
        (np.isnan(composite[name]) == (composite["count"] == 0)).all() for name in list(composite)[:-1]
    )


def test_the_window_runs_from_july_to_june_and_cloudy_scenes_are_skipped(scenes):
    for day in ("2019-06-30", "2019-07-01", "2021-06-30", "2021-07-01"):
        scene(scenes, date=dt.date.fromisoformat(day))
    scene(scenes, quality=np.where(np.arange(GRID.width) < 35, CLOUD, CLEAR))  # exactly 70 %
    assert dict(ebia_dl.inspect(site_of(scenes))["scenes"][["date", "use"]].values) == {
        "2019-06-30": "skipped: outside the time window",
        "2019-07-01": "used",
        "2020-06-01": "skipped: too cloudy",
        "2021-06-30": "used",
        "2021-07-01": "skipped: outside the time window",
    }


def test_an_acquisition_counts_once_where_rows_overlap(scenes, tmp_path):
    scene(scenes)
    scene(scenes, grid=replace(GRID, north=GRID.north - 600), path_row="198025")
    count = prepared(site_of(scenes), tmp_path / "out")["count"]
    assert count.shape == (60, 50)
    assert (count == 1).all()


@pytest.mark.parametrize("layout", ["tar", "gztar", "zip", "flat", "glob"])
def test_any_layout_gives_the_same_composite(scenes, tmp_path, layout):
    folder = scene(scenes, textured())
    expected = prepared(site_of(scenes), tmp_path / "a")
    packed = {"flat": folder, "glob": scenes / "LC08*/*"}.get(layout) or shutil.make_archive(
        tmp_path / "packed" / folder.name, layout, folder
    )
    np.testing.assert_equal(prepared(site_of(packed), tmp_path / "b"), expected)


@pytest.mark.parametrize(("latitude", "zones"), [(52, (32631, 32632)), (-14, (32631, 32732))])
def test_scenes_of_two_zones_line_up(scenes, tmp_path, latitude, zones):
    for day, zone in enumerate(zones):
        x, y = transformer("EPSG:4326", f"EPSG:{zone}").transform(6, latitude)
        grid = Grid(f"EPSG:{zone}", x - 615, y + 615, 30, 41, 41)
        values = flat(grid)
        values[3, 19:22, 19:22] = 0.6  # one bright spot, at the same place on the ground
        scene(scenes, values, grid=grid, date=DAY + dt.timedelta(day))
    composite = prepared(site_of(scenes), tmp_path / "out")
    assert (composite["nir_p20"] > 0.59).sum() == 9
    assert (composite["count"][composite["nir_p20"] > 0.59] == 2).all()


@pytest.mark.parametrize(
    ("product", "layer", "clear", "cloud"),
    [
        ("LC08_L1TP_198024_20200601_20200608_01_T1", "pixel_qa", 322, 480),
        ("LC81980242020153LGN00", "cfmask", 0, 4),
    ],
)
def test_older_surface_reflectance_is_read_with_its_own_mask(scenes, tmp_path, product, layer, clear, cloud):
    for number, band in enumerate(flat(), 2):
        write_raster(scenes / f"{product}_sr_band{number}.tif", np.rint(band * 1e4).astype(np.int16), GRID)
    mask = np.full(GRID.window.shape, clear, np.uint16)
    mask[0] = cloud
    write_raster(scenes / f"{product}_{layer}.tif", mask, GRID)
    composite = prepared(site_of(scenes), tmp_path / "out")
    assert spectrum_of(composite) == pytest.approx(SPECTRUM)
    assert (composite["count"] == (mask == clear)).all()


def test_a_scene_without_a_quality_band_is_used_with_a_warning(scenes, tmp_path, caplog):
    next(scene(scenes).glob("*QA_PIXEL*")).unlink()
    assert prepared(site_of(scenes), tmp_path / "out")["count"].all()
    assert "no quality band" in caplog.text


def test_a_changed_scene_is_not_served_from_the_cache(scenes, tmp_path):
    scene(scenes)
    prepared(site_of(scenes), tmp_path / "out")
    scene(scenes, 2 * flat())
    assert spectrum_of(prepared(site_of(scenes), tmp_path / "out")) == pytest.approx(2 * SPECTRUM, abs=2e-5)


def cut(path, share):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda band: band.unlink(), r"lacks SR_B5 \(nir\)"),
        (lambda band: cut(band, 0.5), "SR_B5.TIF: it is missing, truncated"),
        (lambda band: cut(band, 0), "SR_B5.TIF: it is missing, truncated"),
        (lambda band: band.write_text("<html>Please log in</html>"), "SR_B5.TIF: it is missing, truncated"),
        (lambda band: cut(next(band.parent.glob("*MTL.txt")), 0.7), "MTL.txt is truncated"),
        (lambda band: shutil.rmtree(band.parents[1]), "does not exist"),
    ],
)
def test_a_damaged_scene_is_named_and_nothing_is_written(scenes, tmp_path, damage, message):
    damage(next(scene(scenes, textured()).glob("*SR_B5.TIF")))
    with pytest.raises(InputError, match=message):
        ebia_dl.prepare(site_of(scenes), tmp_path / "runs/out")
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("kind", ["tar", "gztar", "zip"])
def test_a_truncated_archive_is_named(scenes, tmp_path, kind):
    shutil.make_archive(tmp_path / "packed/bundle", kind, scene(scenes, textured()))
    cut(next((tmp_path / "packed").iterdir()), 0.4)
    with pytest.raises(InputError, match=r"bundle\..* is truncated"):
        ebia_dl.prepare(site_of(tmp_path / "packed"), tmp_path / "out")


def test_an_archive_that_claims_to_be_huge_is_refused_unread(tmp_path):
    member = tarfile.TarInfo("scene.TIF")
    member.size = (listing.MAX_UNPACKED_GB + 1) << 30
    (tmp_path / "huge.tar.gz").write_bytes(member.tobuf())
    with pytest.raises(InputError, match="limit for one archive"):
        ebia_dl.prepare(site_of(tmp_path / "huge.tar.gz"), tmp_path / "out")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"year": 2005}, "No scene .*1 outside the time window; those are from 2020-06-01"),
        ({"area": [20, 40, 20.1, 40.1]}, "1 outside the area"),
        ({"area": [-10, 35, 30, 65]}, "over the limit"),
    ],
)
def test_a_site_that_misses_its_scenes_says_why(scenes, tmp_path, keys, message):
    scene(scenes)
    with pytest.raises(InputError, match=message):
        ebia_dl.prepare(site_of(scenes, **keys), tmp_path / "out")


def test_an_area_cuts_the_grid_without_shifting_it(scenes, tmp_path):
    scene(scenes)
    inner = GRID.crop(GRID.window.grow(-10))
    with rasterio.open(
        ebia_dl.prepare(site_of(scenes, area=bounds_in_degrees(inner)), tmp_path / "out")
    ) as file:
        assert file.width < 36
        assert (file.bounds.left % 30, file.bounds.top % 30) == (GRID.west % 30, GRID.north % 30)
