"""The small real sites in the shared folder's `more_inputs/`, each with one odd thing."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray
from builders import ebia, prepared, read
from reading import medians

import ebia_dl
from ebia_dl import load_site
from ebia_dl.imagery.scene import ROLES
from ebia_dl.io.vectors.footprints import read_footprints


@pytest.fixture(scope="module")
def cases(shared):
    if not (shared / "more_inputs/clean").is_dir():
        pytest.skip(f"no odd inputs in {shared}")
    return shared / "more_inputs"


@pytest.fixture(scope="module")
def clean(cases):
    """The patch of reflectance that most cases of imagery hold."""
    return read(cases / "terra_own_scale/landsat_20140419.tif") / 1e4


@pytest.mark.parametrize(
    "case",
    [
        "ee_scl_divided",
        "ee_qa_scaled",
        "ee_mean_of_qa",
        "ee_oli_first_five",
        "terra_own_scale",
        "envi_gbk_header",
        "clips_with_prefixes",
        "notepad_double_quotes",
        "xee_scale_factor",
    ],
)
def test_imagery_reads_as_the_clean_sites(cases, clean, runtime, case):
    values, seen = medians(load_site(cases / case), runtime)
    expected = clean[: 4 if case == "ee_oli_first_five" else 6]
    if case == "ee_mean_of_qa":
        expected = read(cases / case / "landsat_mean_2014.tif")[:6]
    np.testing.assert_allclose(values, expected, atol=3e-5)
    assert (seen == 1).all()


def test_exported_percentiles_are_the_composite(cases, tmp_path):
    composite = prepared(cases / "ee_percentiles", tmp_path)
    found = [composite[f"{role}_p{level}"] for role in ROLES for level in (20, 50, 80)]
    np.testing.assert_allclose(found, read(cases / "ee_percentiles/landsat_2014.tif"), atol=1e-6)


def test_the_top_of_the_atmosphere_has_no_data_under_its_cloud(cases, runtime):
    *bands, quality = read(cases / "ee_top_of_atmosphere/LC08_197024_20140419.tif")
    values, _ = medians(load_site(cases / "ee_top_of_atmosphere"), runtime)
    assert (quality == 22280).any()
    np.testing.assert_allclose(values, np.where(quality == 22280, np.nan, bands), atol=1e-6)


def test_a_forgotten_offset_can_be_stated(cases, clean, runtime):
    site = load_site(cases / "ee_offset_forgotten")
    values, _ = medians(replace(site, imagery=replace(site.imagery[0], offset=-0.2)), runtime)
    np.testing.assert_allclose(values, clean, atol=3e-5)


def test_a_packed_cube_is_what_xarray_shows(cases, runtime):
    with xarray.open_dataset(cases / "xarray_packed/landsat.nc") as cube:
        shown = [cube[f"SR_B{number}"].median("time") for number in range(2, 8)]
    np.testing.assert_allclose(medians(load_site(cases / "xarray_packed"), runtime)[0], shown, atol=1e-6)


def test_clipped_thermal_bands_do_not_part_a_scene(cases, runtime, tmp_path):
    for path in (cases / "etm_level_1_clipped/scenes").iterdir():
        shutil.copyfile(path, tmp_path / path.name.replace("_clip", ""))
    site = load_site(cases / "etm_level_1_clipped")
    values, seen = medians(site, runtime)
    plain = medians(replace(site, imagery={"path": tmp_path, "level1": True}), runtime)
    np.testing.assert_equal((values, seen), plain)
    assert seen.max() == 1


@pytest.mark.parametrize(
    ("case", "pattern", "count"),
    [("dates_in_chinese", "*", 3), ("dates_in_spanish", "*", 3), ("datum_in_name", "*_2010.tif", 1)],
)
def test_the_right_dates_give_their_median(cases, runtime, case, pattern, count):
    dates = [read(path) / 1e4 for path in (cases / case).glob(f"*/{pattern}")]
    values, seen = medians(load_site(cases / case), runtime)
    np.testing.assert_allclose(values, np.median(dates, axis=0), atol=1e-6)
    assert (seen == count).all()


@pytest.mark.parametrize(
    "case",
    [
        "clean",
        "gbk_where",
        "utf8_without_cpg",
        "code_with_leading_zero",
        "field_name_cut",
        "kmz_same_folder_twice",
    ],
)
def test_all_eight_settlements_are_counted(cases, case):
    found = ebia_dl.inspect(cases / case)
    assert (found["settlements"]["all"], found["problems"]) == (8, [])
    assert len(found["warnings"]) == 1 + (case == "kmz_subfolder")  # the scene has no cloud mask


@pytest.mark.parametrize(
    ("case", "column", "value"),
    [
        ("classes_in_chinese", "地类", "村庄"),
        ("classes_in_portuguese", "USO", "Povoado"),
        ("kmz_from_arcgis", "class", "village"),
    ],
)
def test_a_class_column_is_named_and_its_remedy_works(cases, case, column, value):
    site = load_site(cases / case)
    (problem,) = ebia_dl.inspect(site)["problems"]
    assert f"where: {{{column}: [" in problem and value in problem
    chosen = replace(site, reference=replace(site.reference, where={column: value}))
    assert ebia_dl.inspect(chosen)["settlements"]["all"] == 8


@pytest.mark.parametrize(
    ("case", "kind", "words"),
    [
        ("ee_offset_forgotten", "problems", "imagery.offset"),
        ("kmz_subfolder", "problems", "subfolder"),
        ("ee_mean_of_qa", "warnings", "QA_PIXEL holds no flags"),
        ("ee_tm_without_blue", "problems", "lacks SR_B1 (blue)"),
    ],
)
def test_inspect_names_the_cause(cases, case, kind, words):
    assert any(words in message for message in ebia_dl.inspect(cases / case)[kind])


def test_a_name_that_the_console_cannot_print_stops_nothing(cases):
    run = ebia(
        "inspect",
        f"site={cases / 'redirected_output'}",
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        encoding="cp1252",
    )
    assert (run.returncode, "Scenes: 1 used of 1" in run.stdout) == (0, True)


def test_footprints_are_read_whatever_their_columns_are_called(cases):
    assert sum(map(len, read_footprints(cases / "field_name_cut/villages.shp", [(5, 51, 6, 53)]))) == 8
