"""Properties of the name and metadata parsers."""

import datetime as dt
import json
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebia_dl import InputError
from ebia_dl.imagery.dates import date_in_name
from ebia_dl.imagery.products import hls, landsat, planet, sentinel2
from ebia_dl.imagery.products.mtl import parse_mtl
from ebia_dl.io.listing import File
from ebia_dl.text.encodings import decode
from ebia_dl.text.parsing import parse_date, parse_number

days = st.dates(dt.date(1982, 1, 1), dt.date(2060, 12, 31))
satellites = st.sampled_from([("T", 4), ("T", 5), ("E", 7), ("C", 8), ("O", 8), ("C", 9)])
paths = st.integers(1, 233)


@given(satellites, paths, days, days, st.sampled_from([str.upper, str.lower]))
def test_a_collection_name_gives_back_its_parts(satellite, path, day, processed, case):
    name = f"L{satellite[0]}0{satellite[1]}_L2SP_{path:03}024_{day:%Y%m%d}_{processed:%Y%m%d}_02_T1_SR_B4.TIF"
    product, layer = landsat.parse_name(case(name))
    assert (product.satellite, product.date, int(product.path), layer) == (satellite[1], day, path, "SR_B4")


@given(satellites, days)
def test_a_name_from_before_the_collections_counts_days_of_the_year(satellite, day):
    product, layer = landsat.parse_name(f"L{satellite[0]}{satellite[1]}197024{day:%Y%j}LGN00_sr_band5.tif")
    assert (product.date, product.collection, layer) == (day, 0, "SR_B5")


@pytest.mark.parametrize("day", ["2019366", "2020000"])
def test_a_day_that_the_year_lacks_is_refused(day):
    with pytest.raises(InputError, match="not a date"):
        landsat.parse_name(f"LC8197024{day}LGN00_sr_band5.tif")


@given(days)
def test_sentinel_and_hls_names_give_their_date(tmp_path_factory, day):
    folder = tmp_path_factory.getbasetemp()
    names = {
        sentinel2: f"T31UFT_{day:%Y%m%d}T104021_B02_10m.jp2",
        hls: f"HLS.L30.T31UFT.{day:%Y%j}T104021.v2.0.B02.tif",
    }
    for product, name in names.items():
        (folder / name).touch()
        assert product.find([File(folder / name)])[0].date == day


@given(st.text(st.characters(exclude_characters="/\0"), min_size=1))
def test_no_product_claims_a_random_name(name):
    assert not any(
        product.recognises(File(Path("a" + name))) for product in (landsat, sentinel2, hls, planet)
    )


@given(days, st.sampled_from(["%Y%m%d", "%Y-%m-%d", "%Y_%m_%d"]), st.text("abc_-"))
def test_a_date_is_found_in_any_name(day, form, around):
    assert date_in_name(f"{around}{day:{form}}{around}.tif") == day


def mtl_forms(groups):
    text = "".join(
        f"GROUP = {group}\n" + "".join(f"  {k} = {v}\n" for k, v in keys.items()) + f"END_GROUP = {group}\n"
        for group, keys in groups.items()
    )
    xml = "".join(
        f"<{group}>" + "".join(f"<{k}>{v}</{k}>" for k, v in keys.items()) + f"</{group}>"
        for group, keys in groups.items()
    )
    return [f"GROUP = ROOT\n{text}END_GROUP = ROOT\n", f"<ROOT>{xml}</ROOT>", json.dumps({"ROOT": groups})]


@given(st.floats(0, 100), st.floats(1e-6, 1), st.floats(-1, 1), st.booleans())
def test_each_form_of_an_mtl_gives_the_level_2_scaling_whatever_the_order(cloud, scale, offset, reverse):
    groups = [
        ("IMAGE_ATTRIBUTES", {"CLOUD_COVER": cloud}),
        (
            "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS",
            {"REFLECTANCE_MULT_BAND_2": scale, "REFLECTANCE_ADD_BAND_2": offset},
        ),
        ("LEVEL1_RADIOMETRIC_RESCALING", {"REFLECTANCE_MULT_BAND_2": 7, "REFLECTANCE_ADD_BAND_2": 7}),
    ]
    for form in mtl_forms(dict(groups[:: -1 if reverse else 1])):
        metadata = parse_mtl(form.encode(), "mtl")
        assert (metadata.cloud, metadata.surface_scaling(2)) == (cloud, (scale, offset))


@given(st.integers(0, 2), st.floats(0, 0.8))
def test_a_truncated_mtl_is_refused(form, share):
    text = mtl_forms({"IMAGE_ATTRIBUTES": {"CLOUD_COVER": 75.5}})[form]
    with pytest.raises(InputError, match="truncated"):
        parse_mtl(text[: int(len(text) * share)].encode(), "mtl")


@given(st.binary(max_size=200))
def test_random_bytes_are_refused_as_metadata(raw):
    for parse in (parse_mtl, sentinel2.parse_metadata):
        with pytest.raises(InputError, match="the_file"):
            parse(raw, "the_file")


@given(st.text("abcéü漢 \n", min_size=1), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_unicode_text_is_decoded(text, encoding):
    assert decode(text.encode(encoding), "file") == text


@given(st.floats(-1e7, 1e7))
def test_a_number_reads_back_with_either_mark(number):
    assert parse_number(repr(number)) == parse_number(repr(number).replace(".", ","), True) == number


@given(days, st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%d/%m/%Y", "%m/%d/%Y"]))
def test_a_date_is_read_rightly_or_refused_as_ambiguous(day, form):
    with suppress(*[ValueError] * ("/" in form and day.day <= 12)):
        assert parse_date(f"{day:{form}}") == day
