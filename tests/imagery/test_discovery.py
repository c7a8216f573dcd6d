"""Every file that is found is used, or is listed with a reason."""

import datetime as dt
import shutil
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from builders import GRID, PARCELS, WORDS, parcels, scene, site_of, textured
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import counts, medians, stated, write

import ebia_dl
from ebia_dl.imagery.scene import ROLES
from ebia_dl.io.vectors.reading import read_polygons
from ebia_dl.tiling.runtime import Runtime


def test_each_raster_is_used_or_listed(tmp_path):
    product = scene(tmp_path)
    red = next(product.glob("*SR_B4.TIF"))
    for name in (red.name.replace("SR_B4", "ST_B10"), f"part_{red.name}", "dem.tif"):
        shutil.copy(red, product / name)
    (tmp_path / "more.rar").write_bytes(b"Rar!")
    found = ebia_dl.inspect(site_of(tmp_path))
    listed = {name: reason for reason, names in found["unused_files"].items() for name in names}
    assert len(listed) == 4
    assert "a copy" in listed[f"part_{red.name}"]
    assert {name for name in listed if name in " ".join(found["warnings"])} == {
        f"part_{red.name}",
        "dem.tif",
        "more.rar",
    }


def test_a_scene_that_no_pattern_matches_is_named_and_a_spare_band_is_not(tmp_path):
    for name in ("20200601_B{}.tif", "20200701_B{}_clip.tif"):
        for number in range(7):
            write(tmp_path / name.format(number), counts(textured()[number % 6]))
    bands = {role: f"*_B{number}.tif" for number, role in enumerate(ROLES)}
    (warning,) = [
        w for w in ebia_dl.inspect(site_of(stated(tmp_path, bands=bands)))["warnings"] if "left" in w
    ]
    assert warning.startswith("7 files were left out (20200701_B0_clip.tif")


DAYS = (dt.date(2019, 12, 12), dt.date(2020, 4, 19), dt.date(2021, 1, 16))
SPELLINGS = {
    "digits": lambda day: f"{day:%Y%m%d}",
    "chinese": lambda day: f"{day.year}年{day.month}月{day.day}日",
    "spanish": lambda day: f"{day.day}{ {12: 'dic', 4: 'abr', 1: 'ene'}[day.month] }{day.year}",
    "finnish": lambda day: f"{day.day}{ {12: 'joulu', 4: 'huhti', 1: 'tammi'}[day.month] }{day.year}",
}
AFFIXES = st.sampled_from(["", "clip", "CGCS2000", "研究区", "Área 1", "utm_30m"])


@settings(max_examples=20)
@given(
    is_product=st.booleans(),
    spelling=st.sampled_from(list(SPELLINGS)),
    affixes=st.tuples(AFFIXES, AFFIXES),
    halves=st.sampled_from(
        [("{}",), ("west_{}", "east_{}"), ("{}_w", "{}_e"), ("w/{}", "e/{}"), ("w_{}", "{}_e")]
    ),
    code_page=st.sampled_from(list(WORDS)),
    in_utf8=st.booleans(),
    has_cpg=st.booleans(),
)
def test_a_site_that_is_renamed_split_and_recoded_is_the_same_or_says_why(
    is_product, spelling, affixes, halves, code_page, in_utf8, has_cpg
):
    dates = [textured(seed=seed) for seed in range(len(DAYS))]
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for day, values in zip(DAYS, dates, strict=True):
            if is_product:
                scene(root / "clean", values, date=day)
            else:
                write(root / "clean" / f"{SPELLINGS[spelling](day)}.tif", counts(values))
        for path in (root / "clean").rglob("*.[tT][iI][fF]"):
            stem = "_".join(filter(None, (affixes[0], path.stem, affixes[1])))
            for half, window in zip(
                halves, GRID.window.split(GRID.height, GRID.width // len(halves)), strict=True
            ):
                with rasterio.open(path) as file:
                    part = file.read()[:, *window.within(GRID.window)]
                write(root / "scenes" / f"{half.format(stem)}.tif", part, grid=GRID.crop(window))
        column, *words = WORDS[code_page]
        parcels(root / "a.shp", column, words * 2, "utf-8" if in_utf8 else code_page, has_cpg)
        reference = {"path": root / "a.shp", "where": {column: words[0]}}
        site = site_of(root / "scenes" if is_product else stated(root / "scenes"), reference=reference)

        assert list(read_polygons(site.reference).bounds["minx"]) == [each.bounds[0] for each in PARCELS[::2]]
        if spelling == "finnish" and not is_product:
            assert "Only the year was read" in " ".join(ebia_dl.inspect(site)["warnings"])
        else:
            values, seen = medians(site, Runtime(root / "cache", root / "scratch"))
            np.testing.assert_allclose(values, np.median(dates, axis=0), atol=1.5e-4)
            assert (seen == len(DAYS)).all()
