"""The small real sites in the shared folder's `inputs/`, each with one odd thing."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from builders import ebia, read, scene
from reading import medians

import ebia_dl
from ebia_dl import InputError, load_site


@pytest.fixture(scope="module")
def cases(shared):
    if not (shared / "inputs/clean").is_dir():
        pytest.skip(f"no odd inputs in {shared}")
    return shared / "inputs"


@pytest.fixture(scope="module")
def clean(cases):
    return read(cases / "clean/scene_20140419.tif") / 1e4


@pytest.fixture(scope="module")
def inspected(cases):
    return ebia_dl.inspect(cases / "clean")


def hits(cases, reference):
    found = ebia_dl.evaluate(cases / "clean/reference.gpkg", reference, min_area_ha=2)["strict"]
    return found["tp"], found["fp"], found["fn"]


def test_the_clean_site_is_warned_only_of_its_missing_mask(cases, inspected):
    assert inspected["warnings"] == ["scene_20140419.tif has no quality band, so thin clouds are not masked."]
    assert (inspected["problems"], inspected["guesses"], inspected["settlements"]["all"]) == ([], {}, 8)
    assert hits(cases, cases / "clean/reference.gpkg") == (8, 0, 0)


@pytest.mark.parametrize("case", ["clean", "envi", "bands_without_path", "ee_four_bands"])
def test_imagery_reads_as_the_clean_sites(cases, clean, runtime, case):
    values, _ = medians(load_site(cases / case), runtime)
    np.testing.assert_allclose(values, clean[: 4 if case == "ee_four_bands" else 6], atol=1e-6)


@pytest.mark.parametrize("case", ["internal_mask", "undeclared_fill", "ee_unmask_9999", "nodata_rounded"])
def test_no_data_is_exactly_where_the_file_has_none(cases, clean, runtime, case):
    with rasterio.open(next((cases / case).glob("*.tif"))) as file:
        empty = (file.read_masks(1) == 0) | (file.read(1) <= -9999)
    assert empty.any()
    values, _ = medians(load_site(cases / case), runtime)
    np.testing.assert_allclose(values, np.where(empty, np.nan, clean), atol=1e-6)


def test_the_offset_is_removed_despite_dark_water(cases, clean, runtime):
    values, _ = medians(load_site(cases / "s2_offset_dark_water"), runtime)
    assert np.isclose(values, clean, atol=1e-6).all(0).mean() > 0.97


@pytest.mark.parametrize("case", ["many_scenes_one_date", "netcdf", "zarr", "flat_band_files"])
def test_three_dates_give_their_median(cases, runtime, case):
    dates = [read(path) / 1e4 for path in (cases / "many_scenes_one_date/scenes").glob("*.tif")]
    values, seen = medians(load_site(cases / case), runtime)
    np.testing.assert_allclose(values, np.median(dates, axis=0), atol=1e-6)
    assert (seen == 3).all()


def test_clips_give_what_they_give_without_their_suffix(cases, runtime, tmp_path):
    for path in (cases / "clipped_suffix/scenes").glob("*/*"):
        shutil.copyfile(path, tmp_path / path.name.replace("_clip", ""))
    site = load_site(cases / "clipped_suffix")
    values, seen = medians(site, runtime)
    np.testing.assert_equal(
        (values, seen), medians(replace(site, imagery={"path": tmp_path, "level1": True}), runtime)
    )
    assert seen.min() < seen.max() == 3


def test_a_changed_source_changes_the_vrts_composite(cases, runtime, tmp_path):
    for path in (cases / "vrt_source_changed").iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    medians(load_site(tmp_path), runtime)
    shutil.copyfile(tmp_path / "replacement.tif", tmp_path / "source.tif")
    np.testing.assert_allclose(
        medians(load_site(tmp_path), runtime)[0], read(tmp_path / "source.tif") / 1e4, atol=1e-6
    )


@pytest.mark.parametrize("case", ["cover_mask_band", "cover_polygons"])
def test_land_cover_counts_as_the_clean_sites(cases, inspected, case):
    assert ebia_dl.inspect(cases / case)["pure_pixels"] == inspected["pure_pixels"]


@pytest.mark.parametrize("case", ["dissolved", "swapped_axes"])
def test_outlines_count_as_the_clean_sites(cases, inspected, case):
    assert ebia_dl.inspect(cases / case)["settlements"] == inspected["settlements"]
    assert hits(cases, load_site(cases / case).reference) == (8, 0, 0)


def test_the_class_column_is_named_and_can_be_filtered(cases):
    with pytest.raises(InputError, match="column 'class'"):
        hits(cases, path := cases / "class_column/reference.gpkg")
    assert hits(cases, {"path": path, "where": {"class": "village"}}) == (8, 0, 0)


def test_half_a_mask_labels_half_the_site(cases):
    assert ebia_dl.inspect(cases / "partial_mask_raster")["reference_overlap"] == pytest.approx(0.5)
    assert hits(cases, cases / "partial_mask_raster/reference.tif")[:2] == (4, 0)


def test_outlines_of_a_quarter_label_no_more(cases):
    assert 0.15 < ebia_dl.inspect(cases / "partial_outlines")["reference_overlap"] < 0.3


@pytest.mark.parametrize(
    ("case", "kind", "words"),
    [
        ("cover_wrong_legend", "problems", "land_cover.legend"),
        ("cover_rgb", "problems", "colours"),
        ("class_column", "problems", "column 'class'"),
        ("one_message", "problems", "No scene of wageningen is usable"),
    ],
)
def test_inspect_names_the_cause(cases, case, kind, words):
    assert any(words in message for message in ebia_dl.inspect(cases / case)[kind])


def test_a_refusal_is_one_line_with_exit_status_2(tmp_path):
    scene(tmp_path / "scenes")
    (tmp_path / "site.yaml").write_text("year: 2005\nimagery: scenes\n")
    run = ebia("prepare", f"site={tmp_path}", f"out={tmp_path / 'out'}")
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1)
    assert run.stderr.startswith("Error: No scene")
