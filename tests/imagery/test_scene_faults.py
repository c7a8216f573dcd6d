"""Scenes as archives really hold them: out of place, missing, behind a login, or with a wrong offset."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
import shapely
from builders import DAY, GRID, prepared, scene, site_of, spectrum_of, textured

from ebia_dl import InputError
from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Window
from ebia_dl.imagery.catalogue_scenes import can_do_without
from ebia_dl.imagery.scene import Scene
from ebia_dl.imagery.tiers import skip_needless_tier_2
from ebia_dl.io.remote.retry import OutageError, RefusedError
from ebia_dl.simulate.files import write_raster

AREA = bounds_in_degrees(GRID.crop(Window(5, 5, 30, 40)))
DESERT = np.array([0.14, 0.21, 0.29, 0.37, 0.5, 0.44])


@pytest.fixture
def products(tmp_path):
    return [scene(tmp_path / "in", textured(seed=n), date=DAY + dt.timedelta(16 * n)) for n in range(4)]


@pytest.fixture
def prepare(services, tmp_path):
    def run(items, **source):
        services.write("items", items)
        return prepared(site_of(services.source | source, area=AREA), tmp_path / "out")

    return run


def as_tier_2(product):
    for file in product.iterdir():
        file.rename(file.with_name(file.name.replace("_T1", "_T2")))
    return product.rename(product.with_name(product.name.replace("_T1", "_T2")))


@pytest.mark.parametrize(("tier_1", "keys", "used"), [(3, {}, 3), (1, {}, 2), (3, {"tier2": True}, 4)])
@pytest.mark.parametrize("on_disk", [True, False])
def test_tier_2_is_skipped_where_tier_1_suffices_and_else_named(
    services, products, prepare, tmp_path, caplog, on_disk, tier_1, keys, used
):
    chosen = [doubtful := as_tier_2(products[3]), *products[:tier_1]]
    if on_disk:
        for product in products[tier_1:3]:
            product.rename(tmp_path / product.name)
        composite = prepared(site_of({"path": tmp_path / "in", **keys}), tmp_path / "out")
    else:
        composite = prepare(list(map(services.item, chosen)), **keys)
        assert bool(services.requests(doubtful.name)) == (used > tier_1)
    assert composite["count"].max() == used
    (said,) = {line for line in caplog.messages if "Tier 2" in line}
    assert doubtful.name in said and ("Tier 2 is used" in said) == (used > tier_1)


def test_tier_1_does_not_suffice_under_cloud_or_beside_the_ground():
    whole, half = shapely.box(0, 0, 1, 1), shapely.box(0, 0, 0.5, 1)
    doubtful = Scene("doubtful", DAY, "a", tier2=True)
    clear = [Scene(str(n), DAY + dt.timedelta(n), "a", cloud=5) for n in (1, 2)]

    def is_used(others, ground):
        found = skip_needless_tier_2([doubtful, *others], lambda each: whole if each.tier2 else ground)
        return not found[0].unusable

    assert not is_used(clear, whole)
    assert is_used(clear, half)
    assert is_used([replace(each, cloud=60) for each in clear], whole)
    assert is_used([replace(each, date=DAY) for each in clear], whole)


def test_a_dead_link_is_named_and_done_without(services, products, prepare, tmp_path, caplog):
    services.fail({"path": f"{products[0].name}_SR_B5", "how": 404})
    expected = prepared(site_of(products[1:], area=AREA), tmp_path / "rest")
    np.testing.assert_equal(prepare(list(map(services.item, products))), expected)
    assert f"{products[0].name} was left out: unreadable" in caplog.text


@pytest.mark.parametrize(
    ("dead", "wanted", "goes_on"),
    [(3, 20, True), (4, 20, False), (10, 100, True), (2, 3, False), (1, 1, False)],
)
def test_only_a_few_scenes_are_done_without_and_none_for_an_outage(dead, wanted, goes_on):
    assert can_do_without([RefusedError("HTTP 404")] * dead, wanted, None) == goes_on
    assert not can_do_without([RefusedError("HTTP 404")] * dead, wanted, 0)
    assert not can_do_without([OutageError("HTTP 503")], wanted, None)


@pytest.mark.parametrize(
    ("content", "reason"),
    [(b"\n<!DOCTYPE html><html>Not found</html>", "a web page"), (bytes(5000), "only zeros")],
    ids=["page", "zeros"],
)
def test_a_file_that_is_no_raster_is_one_bad_scene(services, products, prepare, caplog, content, reason):
    items = list(map(services.item, products))
    next(services.folder.glob(f"scenes/{products[0].name}/*_SR_B3.TIF")).write_bytes(content)
    assert prepare(items)["count"].max() == 3
    assert not services.waits
    assert [line for line in caplog.messages if f"{products[0].name} was left out" in line and reason in line]


def test_a_page_that_is_always_served_for_one_file_is_no_outage(services, products, prepare):
    services.fail({"path": f"{products[0].name}_SR_B3", "how": "page"})
    assert prepare(list(map(services.item, products)))["count"].max() == 3
    assert sum(services.waits) < 8


def test_a_page_in_a_bucket_is_one_bad_scene_too(services, products, prepare):
    items = with_bucket_copies(services, products, "s3://bucket")
    next(services.folder.glob(f"scenes/{products[0].name}/*_SR_B3.TIF")).write_text("<html>Not found</html>")
    assert prepare(items, requester_pays=True)["count"].max() == 3
    assert sum(services.waits) < 8


def with_bucket_copies(services, products, bucket, host=None):
    """Items as LandsatLook gives them."""
    items = list(map(services.item, products))
    for asset in (asset for item in items for asset in item["assets"].values()):
        copy = {
            "href": asset["href"].replace(f"{services.url}/files", bucket),
            "storage:requester_pays": True,
        }
        asset.update(href=asset["href"].replace(services.url, host or services.url), alternate={"s3": copy})
    return items


def test_landsatlook_is_refused_by_name_before_any_download(services, products, prepare):
    items = with_bucket_copies(services, products, "s3://usgs-landsat", "https://landsatlook.usgs.gov")
    with pytest.raises(InputError, match=r"USGS LandsatLook, which asks for a login.*requester_pays=true"):
        prepare(items)


def test_a_login_page_points_to_the_bucket_which_is_read_only_with_consent(services, products, prepare):
    items = with_bucket_copies(services, products, "s3://bucket")
    login = {"path": "^/files/", "how": 302, "headers": {"Location": "/login"}}
    services.fail(login, {"path": "^/login", "how": "page"})
    with pytest.raises(InputError, match=r"as to a login.*requester_pays=true"):
        prepare(items)
    assert not services.waits + services.requests("/bucket/")
    assert prepare(items, requester_pays=True)["count"].max() == 4


def sentinel_item(services, number, flag, has_offset):
    """Of a desert, where no pixel is dark."""
    name, ground = (
        f"S2A_31UFS_2020060{number}_0_L2A",
        np.random.default_rng(0).uniform(0.9, 1.1, GRID.window.shape),
    )
    counts = DESERT[:, None, None] * ground * (1 + 0.01 * number) * 10_000 + 1000 * has_offset
    layers = dict(zip(("blue", "green", "red", "nir08", "swir16", "swir22"), counts, strict=True))
    for key, values in (layers := {**layers, "scl": np.full(GRID.window.shape, 5)}).items():
        write_raster(services.folder / name / f"{key}.tif", np.rint(values).astype(np.uint16), GRID)
    properties = {"s2:processing_baseline": "05.00", "earthsearch:boa_offset_applied": flag}
    return {
        "id": name,
        "collection": "sentinel-2-l2a",
        "properties": {"datetime": f"2020-06-0{number}T10:00:00Z", **properties},
        "assets": {key: {"href": f"{services.url}/files/{name}/{key}.tif"} for key in layers},
    }


@pytest.mark.parametrize(
    "scenes",
    [
        [(True, False), (False, False), (False, False)],
        [(True, False), (False, True), (False, True)],
        [(False, False), (False, False), (False, True)],
    ],
    ids=["a wrong flag", "a right flag", "only doubtful scenes"],
)
def test_an_offset_on_bright_ground_is_checked_against_the_other_scenes(services, prepare, caplog, scenes):
    items = [sentinel_item(services, number, *each) for number, each in enumerate(scenes, 1)]
    composite = prepare(items, collection="sentinel-2-l2a")
    assert spectrum_of(composite) == pytest.approx(1.02 * DESERT, abs=0.005)
    assert np.nanmedian(composite["red_p80"] - composite["red_p20"]) < 0.01
    assert caplog.text.count("offset of 1000 was removed") == sum(has_offset for _, has_offset in scenes)


def test_an_offset_that_nothing_can_confirm_is_called_a_guess(services, prepare, caplog):
    composite = prepare([sentinel_item(services, 1, False, True)], collection="sentinel-2-l2a")
    assert spectrum_of(composite) == pytest.approx(1.01 * DESERT, abs=0.005)
    assert "neither its pixels nor another scene can confirm" in caplog.text
