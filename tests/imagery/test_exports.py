"""Ready-made composites, and exports whose names, bands and metadata each tell a part of the story."""

import numpy as np
import pytest
import rasterio
from builders import GRID, prepared, scene, site_of, stack, textured
from reading import NAMED, assert_reads, counts, medians, stated, strip, write

import ebia_dl
from ebia_dl import InputError
from ebia_dl.imagery.scene import ROLES

OLI, TM = [f"SR_B{n}" for n in range(2, 8)], [f"SR_B{n}" for n in (1, 2, 3, 4, 5, 7)]
VALUES = textured().astype(np.float32)
CLEAR, CLOUD = 21824, 22280
AS_IT_IS = {"composite": {"harmonise": False}}


def statistics(path, names=OLI, before="", **gains):
    path.parent.mkdir(exist_ok=True)
    descriptions = [f"{before}{name}_{each}".rstrip("_") for each in gains for name in names]
    stack(path, np.concatenate([gain * VALUES for gain in gains.values()]), descriptions)
    return path


@pytest.mark.parametrize(("names", "keys"), [(OLI, {}), (ROLES, {}), (ROLES, {"bands": NAMED})])
def test_percentiles_are_taken_as_the_composite(tmp_path, names, keys):
    path = statistics(tmp_path / "a_2020.tif", names, p80=1.3, p20=0.8, p50=1)
    composite = prepared(site_of({"path": path, **keys}), tmp_path / "out")
    for level, gain in ((20, 0.8), (50, 1), (80, 1.3)):
        np.testing.assert_allclose(
            [composite[f"{role}_p{level}"] for role in ROLES], gain * VALUES, atol=1e-6
        )
    assert (composite["count"] == 1).all()


@pytest.mark.parametrize("before", ["", "2020_"])
@pytest.mark.parametrize(
    "gains",
    [
        {"stdDev": 0.1, "median": 1},
        {"": 1, "stdDev": 0.1},
        {"min": 0.5, "mean": 1, "max": 2},
        {"p25": 0.8, "p50": 1, "p75": 1.2},
    ],
)
def test_of_other_statistics_the_middle_one_is_read_and_the_rest_are_named(
    tmp_path, runtime, caplog, gains, before
):
    assert_reads(statistics(tmp_path / "a_2020.tif", OLI, before, **gains), runtime, VALUES)
    assert all(name.lower() in caplog.text for name in gains)


@pytest.mark.parametrize("in_band_names", [False, True])
@pytest.mark.parametrize("gains", [{"median": 1, "stdDev": 0.1}, {"p50": 1, "p20": 0.3, "p80": 1.1}])
def test_of_a_file_for_each_statistic_the_middle_one_is_read(tmp_path, runtime, caplog, gains, in_band_names):
    for name, gain in gains.items():
        statistics(tmp_path / f"in/a_2020_{name}.tif", **{name if in_band_names else "": gain})
    values, seen = medians(site_of(tmp_path / "in"), runtime)
    np.testing.assert_allclose(values, VALUES, atol=1e-6)
    assert (seen == 1).all()
    assert all(f"a_2020_{name}.tif" in caplog.text for name in list(gains)[1:])


@pytest.mark.parametrize(
    ("gains", "words"),
    [({"min": 0.5, "max": 2}, "no median"), ({"stdDev": 1}, "no median"), ({"dry": 1, "wet": 2}, "DRY, WET")],
)
def test_a_file_with_no_one_image_is_refused_and_bands_chooses(tmp_path, runtime, gains, words):
    path = statistics(tmp_path / "a_2020.tif", **gains)
    with pytest.raises(InputError, match=words):
        medians(site_of(path), runtime)
    name, gain = next(iter(gains.items()))
    bands = {role: f"{band}_{name}" for role, band in zip(ROLES, OLI, strict=True)}
    assert_reads({"path": path, "bands": bands}, runtime, gain * VALUES)


def test_numbers_that_the_descriptions_contradict_are_refused(tmp_path, runtime):
    stack(path := tmp_path / "a_2020.tif", counts(VALUES), ["red", "green", "blue", *ROLES[3:]])
    with pytest.raises(InputError, match="describes band 1 as red"):
        medians(site_of(stated(path)), runtime)
    assert_reads(stated(path, checked=True), runtime, VALUES)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-4, 0), (2.75e-5, -0.2), (2.75e-5, 0)])
def test_a_quality_band_that_was_scaled_still_masks(tmp_path, runtime, scale, offset):
    quality = np.where(strip(), CLOUD, CLEAR) * scale + offset
    stack(tmp_path / "a_20200601.tif", np.float32([*VALUES, quality]), [*OLI, "QA_PIXEL"])
    assert_reads(tmp_path, runtime, VALUES, ~strip())


@pytest.mark.parametrize("mean", [21866.67, 21866, 21938.5])
def test_a_quality_band_that_was_averaged_masks_nothing(tmp_path, runtime, caplog, mean):
    stack(tmp_path / "a_2020.tif", np.float32([*VALUES, np.where(strip(), mean, CLEAR)]), [*OLI, "QA_PIXEL"])
    assert_reads(tmp_path, runtime, VALUES)
    assert "QA_PIXEL holds no flags" in caplog.text


@pytest.mark.parametrize(
    ("name", "year", "first"),
    [
        ("Landsat_9_2022", 2022, 1),
        ("L8_2020", 2020, 1),
        ("oli/median_2020", 2020, 1),
        ("ETM_2020", 2020, 0),
        ("median_1995", 1995, 0),
    ],
)
def test_bands_that_fit_either_sensor_go_by_the_name_or_the_date(tmp_path, runtime, name, year, first):
    layers = [f"SR_B{n}" for n in range(1, 5 + first)]
    write(tmp_path / f"{name}.tif", VALUES[: len(layers)], descriptions=layers)
    assert_reads(tmp_path, runtime, VALUES[first : first + 4], year=year, **AS_IT_IS)


@pytest.mark.parametrize(
    ("name", "layers", "doubt"),
    [("median_2020", TM[:4], "would fit either sensor"), ("Landsat8_2020", TM, "name gives another sensor")],
)
def test_a_sensor_is_never_guessed(tmp_path, runtime, name, layers, doubt):
    write(tmp_path / f"{name}.tif", VALUES[: len(layers)], descriptions=layers)
    with pytest.raises(InputError, match=doubt):
        medians(site_of(tmp_path, **AS_IT_IS), runtime)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("LT05_TOA_20200601", (1, 2, 3, 4, 5, 7, 6)), ("LC08_TOA_20200601", (2, 3, 4, 5, 6, 7, 1))],
)
def test_the_top_of_the_atmosphere_needs_level1(tmp_path, runtime, name, numbers):
    stack(tmp_path / f"{name}.tif", np.float32([*VALUES, VALUES[0] / 2]), [f"B{n}" for n in numbers])
    with pytest.raises(InputError, match="level1"):
        medians(site_of(tmp_path), runtime)
    assert_reads({"path": tmp_path, "level1": True}, runtime, VALUES)


def with_own_scale(path, scale, offset=0.0):
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (scale,) * file.count, (offset,) * file.count


@pytest.mark.parametrize(
    ("stored", "scale", "offset"),
    [
        (counts(VALUES), 1e-4, 0),
        (counts(VALUES - 0.1), 1e-4, 0.1),
        (VALUES / 30, 30, 0),
        ((VALUES + 0.2) / 2.75e-5 / 30, 30, 0),  # the product's counts, divided by Xee's pixel size
        (np.rint((VALUES + 0.2) / 2.75e-5).astype(np.uint16), 2.75e-5, -0.2),
    ],
)
def test_a_files_own_scale_comes_before_that_of_its_bands_names(tmp_path, runtime, stored, scale, offset):
    with_own_scale(write(tmp_path / "a_20200601.tif", stored, descriptions=OLI), scale, offset)
    assert_reads(tmp_path, runtime, VALUES)


def test_a_products_files_that_were_saved_with_another_scale(tmp_path, runtime):
    for path, values in zip(sorted(scene(tmp_path).glob("*SR_B[2-7].TIF")), VALUES, strict=True):
        with_own_scale(write(path, counts(values)), 1e-4)
    assert_reads(tmp_path, runtime, VALUES)


def test_envi_band_names_in_a_code_page_are_read(tmp_path, runtime):
    names = ["蓝光", "绿光", "红光", "近红外", "短波一", "短波二"]
    write(tmp_path / "a_20200601.dat", counts(VALUES), "ENVI", descriptions=names)
    (tmp_path / "a_20200601.dat.aux.xml").unlink(missing_ok=True)
    header = tmp_path / "a_20200601.hdr"
    header.write_bytes(header.read_text("utf-8").encode("gbk"))
    assert_reads(stated(tmp_path, bands=dict(zip(ROLES, names, strict=True))), runtime, VALUES)
    assert ebia_dl.inspect(site_of(stated(tmp_path)))["grid"]["width"] == GRID.width
