"""Overture's buildings, from a local server with files of its layout."""

from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from builders import GRID, site_of
from stand_ins import Elements

from ebia_dl import InputError
from ebia_dl.io.remote import retry
from ebia_dl.labels.reference import read_labels
from ebia_dl.routes.credits import credits_of
from ebia_dl.tiling.remote_session import RemoteSession

SITE = site_of("unused", reference={"buildings": "overture"})


def roofs_near(x, y, count, seed=0):
    places = np.add([GRID.west + x, GRID.north - y], np.random.default_rng(seed).uniform(0, 150, (count, 2)))
    return shapely.box(*places.T, *(places + 10).T)


@pytest.fixture
def served(services):
    """A village in each of two files, after many buildings of other places; and a file of another country."""
    elsewhere = roofs_near(-30_000, 0, 30_000)
    parts = [[*elsewhere, *roofs_near(100, 300, 40)], roofs_near(900, 900, 40), roofs_near(400_000, 0, 40)]
    return services.overture(*(gpd.GeoSeries(part, crs=GRID.crs) for part in parts))


@pytest.fixture
def read(served, runtime):
    def call(site=SITE):
        return read_labels(site, GRID, GRID.box(), replace(runtime, session=RemoteSession()))

    return call


def test_only_the_files_and_row_groups_of_the_box_are_fetched(services, served, read):
    labels = read()
    assert (len(labels.settlements), labels.derived_from) == (2, "Overture Maps' release 2026-01-21.0")
    assert (
        not services.requests("part-2") + services.requests("type=building_part") + services.requests("token")
    )
    assert sum(each["size"] for each in services.requests("part-0")) < served[0].stat().st_size / 4
    assert all(each["agent"].startswith("ebia-dl/") for each in services.requests())
    assert "Overture Maps Foundation, ODbL" in credits_of(SITE)[0]


@pytest.mark.parametrize("how", [429, 503, "cut", "reset", "page"])
def test_each_request_outlasts_each_kind_of_fault(services, read, how):
    paths = ("catalog.json", "collections.parquet", "part-1")
    late = {"path": "part-0", "how": how, "times": 1, "after": 2}
    services.fail(late, *({"path": path, "how": how, "times": 1} for path in paths))
    assert len(read().settlements) == 2
    assert len(services.waits) == 4


def test_a_second_run_needs_no_service(services, read, caplog):
    first = read()
    services.fail({"path": ".", "how": 503})
    assert list(read().settlements) == list(first.settlements)
    assert "its last answer was used" in caplog.text
    assert not services.requests("part-")


@pytest.mark.parametrize(("status", "waits"), [(404, 0), (503, retry.ATTEMPTS - 1)])
def test_no_file_is_done_without_and_a_rerun_fetches_only_what_is_missing(services, read, status, waits):
    services.fail({"path": "part-0", "how": status, "after": 1})
    with pytest.raises(InputError, match=rf"1 of 2 files of Overture's buildings .*HTTP {status}"):
        read()
    assert len(services.waits) == waits
    services.fail()
    assert len(read().settlements) == 2
    assert not services.requests("part-1")


def test_a_damaged_file_is_refused_without_a_wait(services, served, read):
    served[1].write_bytes(served[1].read_bytes()[:-30])
    with pytest.raises(InputError, match=r"part-1.zstd: the file is damaged"):
        read()
    assert not services.waits


def test_a_new_release_is_taken(services, read):
    read()
    services.overture(gpd.GeoSeries(roofs_near(100, 300, 40), crs=GRID.crs), release="2026-02-18.0")
    assert len(read().settlements) == 1


@pytest.mark.parametrize("damage", [Path.unlink, lambda index: index.write_bytes(b"")], ids=["gone", "empty"])
def test_a_release_without_an_index_gives_way_to_the_one_before(services, read, caplog, damage):
    for release in ("2025-12-17.0", "2026-02-18.0"):
        services.overture(gpd.GeoSeries(roofs_near(100, 300, 40), crs=GRID.crs), release=release)
    damage(services.folder / "2026-02-18.0/collections.parquet")
    labels = read()
    assert (len(labels.settlements), labels.derived_from) == (2, "Overture Maps' release 2026-01-21.0")
    assert "release 2026-02-18.0 has no usable index" in caplog.text


def test_a_named_village_with_no_footprint_is_left_unlabelled(services, read, caplog):
    mapped, missing = (shapely.Point(GRID.west + x, GRID.north - y) for x, y in ((170, 230), (1100, 150)))
    elements = Elements()
    for place in gpd.GeoSeries([mapped, missing], crs=GRID.crs).to_crs(4326):
        elements.node(place.x, place.y, place="village")
    services.write("overpass", {"version": 0.6, "elements": elements})
    labels = read()
    assert labels.labelled_area.contains(mapped)
    assert not labels.labelled_area.intersects(missing.buffer(250))
    assert "Of the 2 villages and towns that OpenStreetMap names, 1 lack an outline" in caplog.text


def test_a_catalogue_that_is_down_or_none_is_named(services, read):
    services.fail({"path": "catalog.json", "how": 503})
    with pytest.raises(InputError, match=r"Overture's catalogue at .*HTTP 503.*reference.buildings=FILE"):
        read()
    services.fail()
    with pytest.raises(InputError, match="it names no latest release"):
        read(site_of("unused", reference={"buildings": "overture", "overture": f"{services.url}/other"}))


def test_a_country_is_not_asked_for(services, served, runtime):
    country = replace(GRID, height=4000, width=4000)
    with pytest.raises(InputError, match=r"Overture is asked for 10,000 km² at most.*reference_area"):
        read_labels(SITE, country, country.box(), runtime)
    assert not services.requests()
