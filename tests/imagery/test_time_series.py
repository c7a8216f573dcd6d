"""Which files and bands make a scene, and of which date."""

import datetime as dt
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from builders import GRID, site_of, textured
from pyproj import CRS
from reading import NAMED, NUMBERED, assert_reads, counts, medians, stated, strip, write

from ebia_dl import InputError, load_site
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.dates import find_date
from ebia_dl.imagery.features.ancillary import mean_night_lights
from ebia_dl.imagery.scene import ROLES
from ebia_dl.imagery.site_imagery import fetch_imagery

LAND = textured()
DATES = {"20200401": 1.3, "20200601": 0.6, "20200901": 1.0}  # and how bright each is
YEARS = {"2019": 0.5, "2020": 1.0, "2021": 1.4}
CUBE = counts([gain * LAND for gain in DATES.values()])


@pytest.mark.parametrize(
    "name",
    [
        "l8_20140419",
        "2014-04-19",
        "x_2014_4_19_b",
        "X2014.04.19",
        "s2_20140419T104021",
        "a20140419104021",
        "MOD09.A2014109.h18",
        "2014_109",
        "ndvi_doy2014109",
        "2014-DOY109",
        "doy109_2014",
        "19.04.2014",
        "19-04-2014",
        "04_19_2014",
        "19042014",
        "19Apr2014",
        "img_19_april_2014",
        "April 19, 2014",
        "2014-Apr-19",
        "LC81970242014109LGN00",
        "LC08_197024_20140419_20200911",
    ],
)
def test_a_day_is_read_as_people_write_it(name):
    assert find_date(f"{name}.tif") == (dt.date(2014, 4, 19), "day")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("median_2014-04", (dt.date(2014, 4, 15), "month")),
        ("B2_apr2014", (dt.date(2014, 4, 15), "month")),
        ("landsat_2014_30m", (dt.date(2014, 7, 1), "year")),
        ("landsat_2014_10m", (dt.date(2014, 7, 1), "year")),
        ("mayotte_2014_100m", (dt.date(2014, 7, 1), "year")),
        ("export-0000000000-0000006912", None),
        ("VNL_v21_npp_2014_global_vcmslcfg_c202205302300.average", (dt.date(2014, 7, 1), "year")),
        ("tile_198024", None),
        ("median_2014-01-01_2014-12-31", (dt.date(2014, 7, 1), "year")),
        ("SVDNB_npp_20140401-20140430", (dt.date(2014, 4, 16), "period")),
        ("summer_2014-06-01_to_2014-09-01", (dt.date(2014, 7, 17), "period")),
        ("LC08_L2SP_197024_20210301_20210331_02", (dt.date(2021, 3, 1), "day")),
    ],
)
def test_a_month_or_year_stands_for_its_middle(name, expected):
    assert find_date(f"{name}.tif") == expected


def test_a_name_with_two_readings_is_a_question(tmp_path, runtime):
    path = write(tmp_path / "scene_01-02-2020.tif", counts(LAND))
    with pytest.raises(InputError, match="two dates"):
        medians(site_of(stated(path)), runtime)
    assert_reads(stated(path, date="2020-02-01"), runtime, LAND)


@pytest.mark.parametrize(
    ("names", "message"), [(DATES, "their own dates"), ("abc", "same ground as another")]
)
def test_files_on_top_of_each_other_are_a_time_series(tmp_path, runtime, caplog, names, message):
    for name, values in zip(names, CUBE, strict=True):
        write(tmp_path / f"in/{name}.tif", values)
    assert_reads(stated(tmp_path / "in", date="2020-07-01"), runtime, LAND, 3)
    assert message in caplog.text


def test_tiles_side_by_side_are_a_mosaic_of_the_stated_date(tmp_path, runtime, caplog):
    for col, exported in ((0, "20240101"), (22, "20240102")):
        tile = GRID.crop(Window(0, col, 40, 28))
        write(tmp_path / f"in/tile_{exported}.tif", counts(LAND[..., col : col + 28]), grid=tile)
    assert_reads(stated(tmp_path / "in", date="2020-07-01"), runtime, LAND)
    assert "same ground" not in caplog.text


@pytest.mark.parametrize("form", ["{0}", "{0}-01-01_{0}-12-31"])
def test_of_yearly_composites_only_the_years_own_is_used(tmp_path, runtime, form):
    for year, gain in YEARS.items():
        write(tmp_path / f"in/median_{form.format(year)}.tif", counts(gain * LAND))
    assert_reads(stated(tmp_path / "in"), runtime, LAND)


def test_folders_may_give_the_year_and_its_day(tmp_path, runtime):
    write(tmp_path / "in/2020/153/scene.tif", counts(LAND))
    (scene,) = fetch_imagery(site_of(stated(tmp_path / "in")), runtime).selection.used
    assert scene.date == dt.date(2020, 6, 1)


@pytest.mark.parametrize("form", ["{year}_{band}", "{band}_{year}"])
def test_several_years_in_one_export_are_kept_apart(tmp_path, runtime, form):
    names = [form.format(year=year, band=f"SR_B{n}") for year in YEARS for n in range(2, 8)]
    values = np.concatenate([gain * LAND for gain in YEARS.values()]).astype(np.float32)
    assert_reads(write(tmp_path / "export_20240101.tif", values, descriptions=names), runtime, LAND)


@pytest.mark.parametrize("bands", [NAMED, NUMBERED], ids=["names", "numbers"])
def test_a_stack_with_dates_in_its_descriptions_is_a_time_series(tmp_path, runtime, bands):
    names = [f"{role} {day}" for day in ("2020092", "2020153", "2020245") for role in ROLES]
    assert_reads(
        stated(write(tmp_path / "stack.tif", CUBE, descriptions=names), bands=bands), runtime, LAND, 3
    )


def test_a_stack_of_undated_images_is_a_question(tmp_path, runtime):
    path = write(tmp_path / "stack_20200601.tif", CUBE, descriptions=ROLES * 3)
    with pytest.raises(InputError, match="several images"):
        medians(site_of(stated(path, bands=NAMED)), runtime)
    assert_reads(stated(path, bands=NAMED, date="2020-06-01"), runtime, LAND, 3)


def test_statistics_beside_a_band_are_not_further_images(tmp_path, runtime):
    names = [*ROLES, *(f"{role}_stdDev" for role in ROLES)]
    path = write(tmp_path / "a_20200601.tif", CUBE[[2, 0]], descriptions=names)
    assert_reads(stated(path, bands=NAMED), runtime, LAND)


@pytest.mark.parametrize(
    ("layout", "pattern"),
    [
        ("l_{day}_{role}.tif", "*_{role}.tif"),
        ("{role}-{day}.tif", "{role}-*.tif"),
        ("{role}/{day}.tif", "{role}/*.tif"),
        ("{day}/{role}.tif", "{role}.tif"),
        ("{day}/{role}.tif", "**/{role}.tif"),
    ],
)
def test_one_file_a_band_for_many_dates(tmp_path, runtime, layout, pattern):
    for day, values in zip(DATES, CUBE, strict=True):
        for role, band in zip(ROLES, values, strict=True):
            write(tmp_path / "in" / layout.format(day=day, role=role), band)
    source = stated(tmp_path / "in", bands={role: pattern.format(role=role) for role in ROLES})
    assert_reads(source, runtime, LAND, 3)
    for role in ("nir", "blue"):
        (path := tmp_path / "in" / layout.format(day="20200601", role=role)).rename(tmp_path / "aside")
        with pytest.raises(InputError, match=r"bands: .*20200601"):
            medians(site_of(source), runtime)
        (tmp_path / "aside").rename(path)


def test_band_files_that_hold_all_dates(tmp_path, runtime):
    for number, role in enumerate(ROLES):
        write(tmp_path / f"in/{role}.tif", CUBE[:, number], descriptions=DATES)
    assert_reads(stated(tmp_path / "in", bands={role: f"{role}.tif" for role in ROLES}), runtime, LAND, 3)


def test_bands_without_a_path_lie_beside_the_site_file(tmp_path, runtime):
    folder = tmp_path / "my site [1]"
    for role, band in zip(ROLES, counts(LAND), strict=True):
        write(folder / f"{role}.tif", band)
        write(folder / f"old/{role}.tif", band // 2)
    bands = ", ".join(f"{role}: {role}.tif" for role in ROLES)
    (folder / "site.yaml").write_text(
        f"year: 2020\nimagery: {{bands: {{{bands}}}, date: 2020-06-01, scale: 1e-4}}"
    )
    assert_reads(load_site(folder).imagery, runtime, LAND)


@pytest.mark.parametrize(
    ("place", "band"),
    [(None, 7), ("l_{}_clouds.tif", "*_clouds.tif"), ("masks/m{}.tif", "masks/*.tif")],
)
def test_a_cloud_mask_of_the_users_own(tmp_path, runtime, caplog, place, band):
    for rows, day in enumerate(DATES, 1):
        mask, values = np.where(strip(rows), 4, 0).astype(np.int16), counts(np.where(strip(rows), 0.8, LAND))
        write(tmp_path / f"in/l_{day}.tif", values if place else np.concatenate([values, [mask]]))
        if place:
            write(tmp_path / "in" / place.format(day), mask, nodata=0)
    source = stated(tmp_path / "in", bands=NUMBERED | {"cloud_mask": band}, clear_values=[0, 1])
    assert_reads(source, runtime, LAND, 3 - sum(strip(rows) * 1 for rows in (1, 2, 3)))
    assert not caplog.text


def test_a_cloud_mask_needs_its_clear_values():
    with pytest.raises(ValueError, match="clear_values"):
        site_of(stated("a.tif", bands=NUMBERED | {"cloud_mask": 7}))


def test_undated_night_lights_are_of_the_sites_year_and_free_of_fill(tmp_path, runtime):
    lights = write(tmp_path / "thesis_2024/lights.tif", np.where(strip(), 65535, 2.5).astype(np.float32))
    site = site_of(stated(write(tmp_path / "a_20200601.tif", CUBE[2])), night_lights=lights)
    imagery = fetch_imagery(site, runtime)
    radiance = mean_night_lights(site, imagery.grid, imagery.selection.period, runtime).read(GRID.window)
    np.testing.assert_equal(radiance, np.where(strip(), np.nan, 2.5))


def cube(values=CUBE):
    """As xarray and rioxarray lay it out: a variable a band."""
    x, y = GRID.centres(GRID.window)
    return xr.Dataset(
        {
            role: (("time", "y", "x"), values[:, n], {"grid_mapping": "spatial_ref"})
            for n, role in enumerate(ROLES)
        },
        {
            "time": [np.datetime64(dt.datetime.strptime(day, "%Y%m%d"), "s") for day in DATES],
            "y": y,
            "x": x,
            "spatial_ref": ((), 0, CRS(GRID.crs).to_cf()),
        },
    )


def as_stackstac(dataset):
    """One array with an axis of bands, whose coordinates are the pixels' corners."""
    stacked = dataset.drop_vars("spatial_ref").to_dataarray("band").transpose("time", "band", "y", "x")
    return stacked.assign_coords(x=stacked.x - 30, y=stacked.y, epsg=32631).to_dataset(name="stackstac")


@pytest.mark.parametrize("store", ["a.nc", "2.zarr", "3.zarr"])
@pytest.mark.parametrize("layout", ["variables", "south up", "stackstac"])
def test_a_cube_is_a_time_series(tmp_path, runtime, store, layout):
    dataset, grid = cube(), GRID
    if layout == "south up":
        dataset = dataset.sortby("y").transpose("x", "y", "time").rename(time="t")
    elif layout == "stackstac":
        dataset, grid = as_stackstac(dataset), replace(GRID, west=GRID.west - 15, north=GRID.north - 15)
    (tmp_path / "in").mkdir()
    if store.endswith(".nc"):
        dataset.to_netcdf(tmp_path / "in" / store)
    else:
        dataset.to_zarr(tmp_path / "in" / store, zarr_format=int(store[0]))
    source = stated(tmp_path / "in", bands=NAMED)
    assert_reads(source, replace(runtime, tile_size=32, workers=2), LAND, 3)
    assert fetch_imagery(site_of(source), runtime).grid == grid


def test_a_cubes_dates_may_be_text_on_an_axis_called_date(tmp_path, runtime):
    cube().rename(time="date").assign_coords(date=list(DATES)).to_netcdf(tmp_path / "a.nc")
    assert_reads(stated(tmp_path / "a.nc", bands=NAMED), runtime, LAND, 3)


def test_an_openeo_cube_of_sentinel_2_needs_no_stated_bands(tmp_path, runtime):
    names = dict(zip(ROLES, ("B02", "B03", "B04", "B08", "B11", "B12"), strict=True))
    dataset = cube().rename(names | {"time": "t"})
    dataset.assign(SCL=dataset["B02"] * 0 + np.where(strip(), 9, 4)).to_netcdf(tmp_path / "openEO.nc")
    assert_reads(tmp_path / "openEO.nc", runtime, LAND, 3 * ~strip())


@pytest.mark.parametrize(("name", "save"), [("a.nc", xr.Dataset.to_netcdf), ("a.zarr", xr.Dataset.to_zarr)])
def test_a_cube_in_an_archive_is_to_be_unpacked(tmp_path, runtime, name, save):
    save(cube(), tmp_path / name)
    with pytest.raises(InputError, match="Unpack it"):
        medians(site_of(stated(shutil.make_archive(tmp_path / "packed", "zip", tmp_path, name))), runtime)


def test_a_zarr_store_that_gdal_wrote(tmp_path, runtime):
    assert_reads(stated(write(tmp_path / "a_20200601.zarr", counts(LAND), "Zarr")), runtime, LAND)


def test_a_cube_keeps_its_own_scale_and_fill(tmp_path, runtime):
    packing = {"dtype": "uint16", "scale_factor": 0.0000275, "add_offset": -0.2, "_FillValue": 40000}
    cube(np.where(strip(), np.nan, CUBE / 1e4)).to_netcdf(
        tmp_path / "a.nc", encoding=dict.fromkeys(ROLES, packing)
    )
    assert_reads({"path": tmp_path / "a.nc", "bands": NAMED}, runtime, LAND, 3 * ~strip())


def test_the_cache_follows_a_zarr_stores_chunks(tmp_path, runtime):
    cube().to_zarr(store := tmp_path / "a.zarr")
    assert_reads(stated(store, bands=NAMED), runtime, LAND, 3)
    cube(CUBE // 2).to_zarr(store, mode="r+")
    assert_reads(stated(store, bands=NAMED), runtime, LAND / 2, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda dataset: dataset.drop_vars("spatial_ref"), "has no CRS"),
        (lambda dataset: dataset.assign_coords(time=[0, 1, 2]), "holds no dates"),
        (lambda dataset: dataset.drop_vars("nir"), "no band 'nir'. .*blue, green, red, swir1"),
        (lambda dataset: dataset.isel(x=[0, 1, 2, 9]), "not evenly spaced"),
    ],
)
def test_a_cube_that_cannot_be_placed_or_dated_is_refused(tmp_path, runtime, change, message):
    change(cube()).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=message):
        medians(site_of(stated(tmp_path / "a.nc", bands=NAMED)), runtime)
