"""Masks, no-data values and fills; the formats that GDAL reads; and the cache behind them."""

import os

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from builders import GRID, site_of, textured
from PIL import Image
from rasterio.enums import ColorInterp
from reading import assert_reads, counts, medians, stated, strip, write

from ebia_dl import InputError
from ebia_dl.config import LandCover
from ebia_dl.labels.land_cover import main_class, read_land_cover
from ebia_dl.labels.legends import NO_COVER, Cover

LAND = textured()
NAME = "scene_20200601"
OLI = [f"SR_B{number}" for number in range(2, 8)]


def with_alpha(path, values, shown):
    write(path, np.concatenate([values, [shown * 255]]).astype(values.dtype))
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [ColorInterp.gray] * len(values) + [ColorInterp.alpha]
    return path


def hidden(path, values, kind):
    if kind == "alpha":
        return with_alpha(path, values, ~strip())
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "internal"):
        return write(path, values, mask=~strip())


@pytest.mark.parametrize("kind", ["internal", "side-car", "alpha"])
def test_a_mask_hides_junk_in_imagery(tmp_path, runtime, kind):
    hidden(tmp_path / f"in/{NAME}.tif", counts(np.where(strip(), LAND[::-1], LAND)), kind)
    assert_reads(stated(tmp_path / "in"), runtime, LAND, ~strip())


@pytest.mark.parametrize("kind", ["internal", "side-car", "alpha", "fill"])
def test_unmapped_land_cover_is_not_water(tmp_path, runtime, kind):
    if kind == "fill":
        path = write(tmp_path / "cover.tif", np.where(strip(), -9999, 4).astype(np.int16))
    else:
        path = hidden(tmp_path / "cover.tif", np.where(strip(), 0, 4).astype(np.uint8)[None], kind)
    shares = read_land_cover(LandCover(path=path, legend="dynamic_world"), 2020, GRID, runtime).read(
        GRID.window
    )
    assert (main_class(shares) == np.where(strip(), NO_COVER, Cover.CROPS)).all()


def test_a_fourth_byte_band_of_classes_is_not_taken_for_alpha(tmp_path, runtime):
    path = write(tmp_path / "cover.tif", np.stack([np.where(strip(), 0, 4)] * 4).astype(np.uint8))
    cover = read_land_cover(LandCover(path=path, legend="dynamic_world", band=2), 2020, GRID, runtime)
    assert main_class(cover.read(GRID.window))[0, 0] == Cover.WATER


@pytest.mark.parametrize(("written", "declared"), [(-3.4028235e38, -3.4e38), (np.float32(0.7777), 0.7777)])
def test_a_no_data_value_that_float32_has_rounded(tmp_path, runtime, caplog, written, declared):
    path = write(tmp_path / f"{NAME}.tif", np.where(strip(), written, LAND), nodata=declared)
    assert_reads(stated(path, scale=1), runtime, LAND, ~strip())
    assert "no surface has" not in caplog.text


@pytest.mark.parametrize(
    ("fill", "dtype", "scale", "offset"),
    [
        (-9999, np.int16, 1e-4, 0),
        (-999, np.int16, 1e-4, 0),
        (9999, np.int16, 1e-4, 0),
        (32767, np.int16, 1e-4, 0),
        (65535, np.uint16, 0.0000275, -0.2),
        (-3.4e38, np.float32, 1, 0),
        (-0.9999, np.float32, 1, 0),  # -9999, scaled with the rest
        (-0.2, np.float32, 1, 0),  # Collection 2's 0, likewise
    ],
)
@pytest.mark.parametrize("rows", [4, 30])
def test_an_undeclared_fill_is_masked_and_named(tmp_path, runtime, caplog, fill, dtype, scale, offset, rows):
    path = write(tmp_path / f"{NAME}.tif", np.where(strip(rows), fill, (LAND - offset) / scale).astype(dtype))
    assert_reads(stated(path, scale=scale, offset=offset), runtime, LAND, ~strip(rows))
    assert (
        f"about {rows * 2.5} % of its pixels hold values that no surface has, such as {fill:g}" in caplog.text
    )


@pytest.mark.parametrize("stored", [LAND, (LAND + 0.2) / 0.0000275], ids=["scaled", "counts"])
def test_an_export_that_is_mostly_fill_keeps_its_scale(tmp_path, runtime, stored):
    values = np.where(strip(30), -9999, stored).astype(np.float32)
    path = write(tmp_path / "LC08_198024_20200601.tif", values, descriptions=OLI)
    assert_reads(path, runtime, LAND, ~strip(30))


def test_a_fill_over_most_of_one_band_is_not_taken_for_a_wrong_scale(tmp_path, runtime):
    values = counts(LAND)
    values[4, :30] = -9999
    assert_reads(stated(write(tmp_path / f"{NAME}.tif", values)), runtime, LAND, ~strip(30))


def test_clouds_clipped_to_white_are_no_fill(tmp_path, runtime):
    values = np.where(strip(), 1, LAND)
    assert_reads(stated(write(tmp_path / f"{NAME}.tif", counts(values))), runtime, values)


@pytest.mark.parametrize(("scale", "is_fill"), [(0.0025, True), (1 / 255, False)])
def test_255_in_every_band_of_bytes_is_a_fill_unless_it_is_white(tmp_path, runtime, caplog, scale, is_fill):
    stored = np.where(strip(), 255, np.rint(LAND / scale)).astype(np.uint8)
    source = stated(write(tmp_path / f"{NAME}.tif", stored), scale=scale)
    assert_reads(source, runtime, stored * scale, ~(strip() & is_fill))
    assert ("such as 255" in caplog.text) == is_fill


def test_a_fill_in_one_band_is_not_averaged_into_a_coarser_pixel(tmp_path, runtime):
    values = counts(LAND)
    values[2, 0, 0] = -9999
    _, seen = medians(site_of(stated(write(tmp_path / f"{NAME}.tif", values)), resolution=60), runtime)
    assert list(seen[0, :2]) == [0, 1]


@pytest.mark.parametrize(
    ("driver", "suffix"),
    [("ENVI", ".dat"), ("ENVI", ""), ("HFA", ".img"), ("RRASTER", ".grd"), ("EHdr", ".bil")],
)
def test_any_format_that_gdal_reads_is_one_scene(tmp_path, runtime, driver, suffix):
    write(tmp_path / f"in/{NAME}{suffix}", counts(LAND), driver)
    Image.new("RGB", (8, 8)).save(tmp_path / "in/preview.png")
    (tmp_path / "in/notes.docx").write_text("not a raster")
    assert_reads(stated(tmp_path / "in"), runtime, LAND)


@pytest.mark.parametrize(("driver", "data", "given"), [("ENVI", "bsq", "hdr"), ("RRASTER", "grd", "gri")])
def test_either_file_of_a_pair_may_be_named(tmp_path, runtime, driver, data, given):
    write(tmp_path / f"{NAME}.{data}", counts(LAND), driver)
    assert_reads(stated(tmp_path / f"{NAME}.{given}"), runtime, LAND)


def test_a_folder_without_rasters_is_named(tmp_path, runtime):
    (tmp_path / f"{NAME}.dat").write_bytes(bytes(100))
    with pytest.raises(InputError, match="holds no raster"):
        medians(site_of(stated(tmp_path)), runtime)


def test_the_cache_follows_the_sources_of_nested_vrts(tmp_path, runtime):
    source = write(tmp_path / "in/source.tif", counts(LAND))
    rasterio.shutil.copy(source, inner := tmp_path / "in/inner.vrt", driver="VRT")
    (tmp_path / f"in/{NAME}.vrt").write_text(inner.read_text().replace("source.tif", "inner.vrt"))
    assert_reads(stated(tmp_path / "in"), runtime, LAND)
    before = source.stat()
    write(source, counts(LAND / 2))
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_reads(stated(tmp_path / "in"), runtime, LAND / 2)


def test_the_cache_follows_a_side_car(tmp_path, runtime):
    path = write(tmp_path / f"{NAME}.tif", counts(LAND))
    assert_reads(stated(path), runtime, LAND)
    hidden(tmp_path / "other.tif", counts(LAND), "side-car")
    (tmp_path / "other.tif.msk").rename(f"{path}.msk")
    assert_reads(stated(path), runtime, LAND, ~strip())
