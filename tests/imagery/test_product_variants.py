"""Products as they arrive after clipping, exporting or other processing; and sites at the 180th meridian."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np
import pytest
import shapely
from builders import GRID, flat, scene, site_of, textured, write_polygons
from reading import assert_reads, counts, medians, stated, strip, write

import ebia_dl
from ebia_dl.config import LandCover
from ebia_dl.errors import InputError
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.geo.longitudes import wrap_longitudes
from ebia_dl.imagery.products.sentinel2 import parse_metadata
from ebia_dl.imagery.site_imagery import fetch_imagery
from ebia_dl.io.site_grid import read_area
from ebia_dl.labels.land_cover import main_class, read_land_cover
from ebia_dl.simulate.sensors import CLEAR, CLOUD

LAND = textured()
SENTINEL = ("B02", "B03", "B04", "B8A", "B11", "B12")


def flags(value, rest=0, rows=4):
    return np.where(strip(rows), value, rest).astype(np.uint16)


@pytest.mark.parametrize("suffix", ["_clip", "-aoi", " (1)", ".subset"])
def test_a_clipped_landsat_product_keeps_its_mask(tmp_path, runtime, suffix):
    for path in scene(tmp_path / "in", LAND, flags(CLOUD, CLEAR)).glob("*.TIF"):
        path.rename(path.with_stem(path.stem + suffix))
    assert_reads(tmp_path / "in", runtime, LAND, ~strip())


def test_two_clips_of_one_product_in_one_folder_are_a_mosaic(tmp_path, runtime):
    for col, suffix in ((0, "_west"), (25, "_east")):
        folder = scene(tmp_path / "in", LAND[..., col : col + 25], grid=GRID.crop(Window(0, col, 40, 25)))
        for path in [*folder.glob("*_B?.TIF"), *folder.glob("*PIXEL.TIF")]:
            path.rename(path.with_stem(path.stem + suffix))
    assert_reads(tmp_path / "in", runtime, LAND)


def test_a_file_derived_from_a_band_does_not_displace_it(tmp_path, runtime):
    band = next(scene(tmp_path / "in", LAND).glob("*SR_B4.TIF"))
    write(band.with_stem(f"{band.stem}_smoothed"), flags(20000, 20000))
    assert_reads(tmp_path / "in", runtime, LAND)


@pytest.mark.parametrize(
    ("name", "mask"),
    [
        ("T31UFT_20200601T104021_{}_20m_clip.tif", ("SCL", flags(9, 4))),
        ("HLS.S30.T31UFT.2020153T104021.v2.0.{}_clip.tif", ("Fmask", flags(66, 64))),
    ],
)
def test_clipped_sentinel_and_hls_bands(tmp_path, runtime, name, mask):
    for layer, values in [*zip(SENTINEL, counts(LAND), strict=True), mask]:
        write(tmp_path / "in" / name.format(layer), values)
    assert_reads(tmp_path / "in", runtime, LAND, ~strip())


def lake(rows):
    """Land, with water whose corrected infrared is under 0."""
    return np.where(strip(rows), np.reshape([0.02, 0.03, 0.01, -0.01, -0.02, -0.02], (6, 1, 1)), LAND)


@pytest.mark.parametrize(
    ("year", "ground", "shift", "reason"),
    [
        (2023, lake(1), 0.1, "by its date"),
        (2023, lake(20), 0.1, "by its date"),
        (2023, LAND, 0, "by its pixels"),
        (2019, lake(1), 0.1, "by its pixels"),
        (2019, LAND + 0.17, 0, "by its date"),  # a desert
    ],
)
def test_sentinel_2s_offset_goes_by_date_then_pixels(tmp_path, runtime, year, ground, shift, reason):
    for layer, band in zip(SENTINEL, counts(ground + shift), strict=True):
        write(tmp_path / f"in/T31UFT_{year}0601T104021_{layer}_20m.tif", band)
    assert_reads(tmp_path / "in", runtime, ground, year=year)
    (guess,) = ebia_dl.inspect(site_of(tmp_path / "in", year))["guesses"]
    assert guess.startswith(reason)


def test_dark_water_does_not_hide_a_missing_offset_in_stated_bands(tmp_path, runtime):
    with pytest.raises(InputError, match=r"missing 'imagery\.offset'"):
        medians(site_of(stated(write(tmp_path / "a_20200601.tif", counts(lake(1) + 0.1)))), runtime)


@pytest.mark.parametrize("names", [("B2", "B3", "B4", "B8"), ("B2", "B3", "B4", "B8", "B11", "B12")])
def test_an_earth_engine_export_of_sentinel_2_with_qa60(tmp_path, runtime, names):
    clouds = flags(1 << 10, rows=2) | flags(1 << 11) & ~flags(1 << 11, rows=2)
    values = np.concatenate([counts(LAND[: len(names)], np.uint16), [clouds]])
    path = write(tmp_path / "s_20200601.tif", values, descriptions=[*names, "QA60"], nodata=0)
    assert_reads(path, runtime, LAND[: len(names)], ~strip())


def test_an_export_of_landsat_without_swir(tmp_path, runtime):
    names = [f"SR_B{number}" for number in range(2, 6)]
    assert_reads(write(tmp_path / "l8_20200601.tif", LAND[:4], descriptions=names), runtime, LAND[:4])


def test_level_2a_metadata_from_before_2018():
    old = b"""<Level-2A_User_Product><PROCESSING_BASELINE>02.05</PROCESSING_BASELINE>
    <L1C_TOA_QUANTIFICATION_VALUE>1000</L1C_TOA_QUANTIFICATION_VALUE>
    <L2A_BOA_QUANTIFICATION_VALUE unit="none">10000</L2A_BOA_QUANTIFICATION_VALUE></Level-2A_User_Product>"""
    metadata = parse_metadata(old, "MTD_MSIL2A.xml")
    assert (metadata.quantification, metadata.level1, set(metadata.offsets.values())) == (10000, False, {0})


def test_theias_level_2a_with_its_masks(tmp_path, runtime, caplog):
    name = "SENTINEL2A_20200601-104021-511_L2A_T31UFT_C_V2-2"
    for band, values in zip(SENTINEL, counts(np.where(strip(1), -1, LAND)), strict=True):
        write(tmp_path / f"in/{name}_FRE_{band.replace('B0', 'B')}.tif", values)
        write(tmp_path / f"in/{name}_SRE_{band.replace('B0', 'B')}.tif", values // 2)
    rows = np.indices(GRID.window.shape)[0]
    masks = {
        "CLM_R2": (rows == 1) * 33,
        "EDG_R2": rows == 2,
        "SAT_R1": rows == 3,
        "MG2_R2": (rows == 4) * 4 + 1,
    }
    for layer, values in masks.items():
        write(tmp_path / f"in/MASKS/{name}_{layer}.tif", values.astype(np.uint8))
    assert_reads(tmp_path / "in", runtime, LAND, ~strip(5))
    assert not caplog.text


@pytest.mark.parametrize("is_stated", [False, True])
def test_a_force_cube(tmp_path, runtime, is_stated):
    for col, tile in ((0, "X0069_Y0043"), (25, "X0070_Y0043")):
        grid, part = GRID.crop(Window(0, col, 40, 25)), np.s_[..., col : col + 25]
        for day, quality in (("20200601", flags(4, 32)), ("20200701", flags(0))):
            write(tmp_path / f"in/{tile}/{day}_LEVEL2_LND08_BOA.tif", counts(LAND)[part], grid=grid)
            write(tmp_path / f"in/{tile}/{day}_LEVEL2_LND08_QAI.tif", quality[part], grid=grid)
    source = stated(tmp_path / "in")
    source["bands"] = source["bands"] | {"qai": "*_QAI.tif"}
    assert_reads(source if is_stated else tmp_path / "in", runtime, LAND, 2 - strip())


@pytest.mark.parametrize(
    ("group", "lines"),
    [
        ("RADIOMETRIC_RESCALING", "RADIANCE_MULT_BAND_{0} = 0.5\nRADIANCE_ADD_BAND_{0} = -1.5"),
        (
            "MIN_MAX_RADIANCE",
            "LMAX_BAND{0} = 126\nLMIN_BAND{0} = -1\nQCALMAX_BAND{0} = 255\nQCALMIN_BAND{0} = 1",
        ),
    ],
)
def test_level_1_with_radiance_factors_only(tmp_path, runtime, group, lines):
    name, numbers = "LT51980241990004KIS00", (1, 2, 3, 4, 5, 7)  # on 4 January the sun is 0.98328 AU away
    for number in numbers:
        write(tmp_path / f"in/{name}_B{number}.TIF", flags(23, 23).astype(np.uint8))
    factors = "\n".join(lines.format(number) for number in numbers)
    (tmp_path / f"in/{name}_MTL.txt").write_text(
        "GROUP = IMAGE_ATTRIBUTES\nSUN_ELEVATION = 30\nEND_GROUP = IMAGE_ATTRIBUTES\n"
        f"GROUP = {group}\n{factors}\nEND_GROUP = {group}\n"
    )
    expected = math.pi * 10 * 0.98328**2 / (np.array([1983, 1796, 1536, 1031, 220, 83.44]) * 0.5)
    source = {"path": tmp_path / "in", "level1": True}
    assert_reads(source, runtime, flat(spectrum=expected), year=1990, composite={"margin_months": 0})


def in_degrees(west):
    return Grid("EPSG:4326", west, -16.8, 0.0003, 40, 50)


@pytest.mark.parametrize("area", [None, [-70, -16.81, -69.99, -16.8], [290, -16.81, 290.01, -16.8]])
def test_longitudes_from_0_to_360(tmp_path, runtime, area):
    found = []
    for west in (-70, 290):
        path = write(tmp_path / f"{west}/a_20200601.tif", counts(LAND), grid=in_degrees(west))
        found.append(medians(site_of(stated(path), area=area), runtime))
    np.testing.assert_equal(*found)
    assert found[0][1].mean() > 0.8


def test_a_site_across_the_180th_meridian(tmp_path, runtime):
    west, east = (replace(in_degrees(edge), width=25) for edge in (180 - 25 * 0.0003, -180))
    write(tmp_path / "in/west_20200601.tif", counts(LAND[..., :25]), grid=west)
    write(tmp_path / "in/east_20200601.tif", counts(LAND[..., 25:]), grid=east)
    write(tmp_path / "whole_20200601.tif", counts(LAND), grid=in_degrees(west.west))
    halves = [shapely.box(179.995, -16.81, 180, -16.802), shapely.box(-180, -16.81, -179.995, -16.802)]
    file = write_polygons(tmp_path / "area.gpkg", halves, "EPSG:4326")
    for area in ([179.995, -16.81, -179.995, -16.802], file):
        site = site_of(stated(tmp_path / "in"), area=area)
        values, seen = medians(site, runtime)
        assert seen.sum() * 33**2 == pytest.approx(1066 * 885, rel=0.05)
        whole = medians(site_of(stated(tmp_path / "whole_20200601.tif"), area=area), runtime)[0]
        np.testing.assert_equal(values, whole)
        assert wrap_longitudes(read_area(site.area, "EPSG:4326").bounds)[::2] == pytest.approx(
            (179.995, -179.995)
        )

    grid, world = fetch_imagery(site, runtime).grid, Grid("EPSG:4326", -180, -16, 1, 1, 360)
    path = write(tmp_path / "world.tif", np.where(np.arange(360) < 180, 4, 1).astype(np.uint8), grid=world)
    cover = read_land_cover(LandCover(path=path, legend="dynamic_world"), 2020, grid, runtime)
    assert list(main_class(cover.read(grid.window))[10, [0, -1]]) == [1, 4]
    assert replace(site, area=bounds_in_degrees(grid)).area[0] > 179


def test_two_landsat_rows_in_one_export_stay_one_observation(tmp_path, runtime):
    day = dt.date(2020, 6, 1)
    names = [f"LC08_1980{row}_{day:%Y%m%d}_SR_B{n}" for row in (24, 25) for n in range(2, 8)]
    assert_reads(write(tmp_path / "a.tif", np.concatenate([LAND, LAND]), descriptions=names), runtime, LAND)
