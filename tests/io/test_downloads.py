"""One remote file: whatever the server does, the cache holds the right pixels or nothing."""

from threading import Event

import numpy as np
import pytest
import rasterio
import tifffile
import trustme
from affine import Affine
from builders import GRID, read
from rasterio.errors import RasterioIOError
from stand_ins import serving

from ebia_dl.geo.crs import bounds_in_degrees
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.io.remote import download, files, gdal, http, retry
from ebia_dl.io.remote.download import Download
from ebia_dl.io.remote.gdal import HEAD_BYTES
from ebia_dl.io.remote.retry import OutageError, RefusedError
from ebia_dl.tiling.remote_session import RemoteSession

LARGE = Grid(GRID.crs, GRID.west, GRID.north, 30, 2400, 2400)
WANTED = Window(2000, 1000, 60, 90)
SMALL_TILES = {"tiled": True, "blockxsize": 16, "blockysize": 16}  # as many as a whole land-cover map has


@pytest.fixture(scope="module")
def values():
    return np.random.default_rng(0).integers(1, 250, LARGE.window.shape, np.uint8)


def serve(services, values, crs=LARGE.crs, transform=LARGE.transform, driver="GTiff", **layout):
    path = services.folder / "map.tif"
    with rasterio.open(
        path, "w", driver, *values.shape[::-1], 1, crs, transform, values.dtype, 0, **layout
    ) as file:
        file.write(values, 1)
    return path


def download_of(services, tmp_path, bucket=False, bounds=None):
    href = "s3://bucket/map.tif" if bucket else f"{services.url}/files/map.tif"
    bounds = bounds or bounds_in_degrees(LARGE.crop(WANTED))
    return Download(href, bounds, tmp_path / "cache", sign=True, requester_pays=bucket)


def fetched(wanted):
    wanted.fetch(RemoteSession(), Event())
    return wanted.path


def assert_is_cut_from(values, path, wanted=WANTED):
    with rasterio.open(path) as copy:
        window = LARGE.around(copy.bounds)
        assert window.overlap(wanted) == wanted
        assert (copy.crs, copy.nodata) == (LARGE.crs, 0)
        np.testing.assert_array_equal(copy.read(1), values[window.within(LARGE.window)])


def cached(tmp_path):
    return [path for path in (tmp_path / "cache/downloads").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "layout",
    [
        {"driver": "COG", "blocksize": 256, "compress": "deflate", "level": 1, "predictor": 2},
        {"tiled": True, "compress": "zstd", "bigtiff": "yes", "endianness": "big"},
        {"blockysize": 7, "compress": "lzw"},
        {"blockysize": 2400},
        {"driver": "HFA"},
    ],
    ids=["cog", "bigtiff", "strips", "one strip", "no tiff"],
)
def test_every_layout_gives_the_pixels_of_the_file(services, values, tmp_path, monkeypatch, layout):
    monkeypatch.setattr(download, "STRIP_PIXELS", 2000)
    serve(services, values, **layout)
    assert_is_cut_from(values, fetched(download_of(services, tmp_path)))
    assert all(each["agent"].startswith("ebia-dl/") for each in services.requests())


def test_a_directory_at_the_end_of_the_file_and_unstored_tiles_are_read(services, values, tmp_path):
    values = values.copy()
    values[1792:2048, 768:1024] = 0
    with rasterio.open(serve(services, values, tiled=True, sparse_ok=True), "r+") as file:
        file.update_tags(history="so long that the directory moves " * 10)
        file.build_overviews([4])
    with tifffile.TiffFile(services.folder / "map.tif") as tiff:
        assert tiff.pages.first.offset > HEAD_BYTES
        assert 0 in tiff.pages.first.databytecounts
    assert_is_cut_from(values, fetched(download_of(services, tmp_path)))


def test_any_window_of_any_layout_equals_the_file(services, tmp_path, monkeypatch):
    monkeypatch.setattr(gdal, "HEAD_BYTES", 300)
    random = np.random.default_rng(0)
    values = random.integers(1, 9999, (200, 300), np.uint16)
    for trial in range(16):
        blocks = [SMALL_TILES, {"blockysize": 3}, {"driver": "COG", "blocksize": 128}][trial % 3]
        layout = {"compress": random.choice(["none", "deflate"]), "bigtiff": random.choice(["yes", "no"])}
        path = serve(services, values, **blocks, **layout)
        if trial % 2:
            with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
                file.update_tags(history="moves the directory to the end")
        wanted = Window(*random.integers(0, 150, 2).tolist(), *random.integers(1, 50, 2).tolist())
        bounds = bounds_in_degrees(LARGE.crop(wanted))
        assert_is_cut_from(values, fetched(download_of(services, tmp_path, bounds=bounds)), wanted)


def test_files_that_differ_only_in_their_query_are_cached_apart_unless_it_is_a_signature(tmp_path):
    def path(query):
        return Download(f"http://127.0.0.1/get?{query}", (5, 50, 6, 51), tmp_path).path

    assert path("file=B2.tif") != path("file=B3.tif")
    assert path("file=B2.tif&se=2020&sig=a") == path("file=B2.tif&X-Amz-Signature=b") == path("file=B2.tif")


def test_a_window_takes_a_request_for_the_header_and_one_for_each_row_of_tiles(services, values, tmp_path):
    size = serve(services, values, driver="COG", blocksize=256, compress="none").stat().st_size
    fetched(download_of(services, tmp_path))
    assert sum(each["size"] > 0 for each in services.requests("/files/")) == 3
    assert sum(each["size"] for each in services.requests("/files/")) < size / 10


@pytest.mark.parametrize("bucket", [False, True], ids=["https", "s3"])
def test_a_failure_in_the_tile_index_is_retried_or_reported(services, values, tmp_path, monkeypatch, bucket):
    with tifffile.TiffFile(serve(services, values, **SMALL_TILES)) as tiff:
        index = {"path": "map.tif", "how": 503, "bytes": [1, min(tiff.pages.first.dataoffsets) - 20_000]}
    assert index["bytes"][1] > HEAD_BYTES
    monkeypatch.setattr(files, "MAX_WHOLE_BYTES", 0)  # or that would get round it
    wanted = download_of(services, tmp_path, bucket)

    services.fail(index)
    with pytest.raises(OutageError, match="keeps failing"):
        fetched(wanted)
    assert not cached(tmp_path)

    services.fail({**index, "times": 1})
    assert_is_cut_from(values, fetched(wanted))
    assert [each["status"] for each in services.requests()].count(503) == 1


@pytest.mark.parametrize("how", [500, 403, "cut", "reset", "page", "shifted", "silence"])
def test_each_request_outlasts_each_kind_of_fault(services, values, tmp_path, monkeypatch, how):
    if how == "silence":
        monkeypatch.setattr(http, "SILENCE_S", 0.2)
    serve(services, values, tiled=True)
    services.fail(*({"path": "map.tif", "how": how, "times": 1, "after": good} for good in (0, 1)))
    assert_is_cut_from(values, fetched(download_of(services, tmp_path)))
    assert sum(each["fault"] == how for each in services.requests()) == 2


@pytest.mark.parametrize("habit", ["no_head", "login"])
def test_a_strict_server_is_still_read_in_parts(services, values, tmp_path, monkeypatch, habit):
    monkeypatch.setattr(files, "MAX_WHOLE_BYTES", 0)
    serve(services, values, tiled=True)
    services.fail(**{habit: True})
    assert_is_cut_from(values, fetched(download_of(services, tmp_path)))
    assert not services.waits


def test_a_server_that_ignores_ranges_gives_the_whole_file(services, values, tmp_path):
    serve(services, values, tiled=True)
    services.fail(no_ranges=True)
    assert_is_cut_from(values, fetched(download_of(services, tmp_path)))
    assert not services.waits


@pytest.mark.parametrize("bucket", [False, True], ids=["https", "s3"])
@pytest.mark.parametrize("lost", [3, 40, 120])
def test_a_header_that_breaks_off_loses_no_tag(services, values, tmp_path, bucket, lost):
    """GDAL opens such a file, with a warning."""
    path = serve(services, values.astype(np.uint16), tiled=True)
    with rasterio.open(path, "r+") as file:
        file.nodata = 65535  # which moves the directory to the end
    with tifffile.TiffFile(path) as tiff:
        end = [tiff.pages.first.offset - 2**16, 1e9]
    services.fail({"path": "map.tif", "how": "cut", "lost": lost, "times": 1, "bytes": end})
    with rasterio.open(fetched(download_of(services, tmp_path, bucket))) as copy:
        assert (copy.crs, copy.nodata) == (LARGE.crs, 65535)
    assert any(each["fault"] for each in services.requests())


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda content: content[: len(content) // 2], "cut short"),
        (lambda content: content[:100], "damaged"),
        (lambda content: content[:9000] + bytes(len(content) - 9000), "damaged"),
    ],
)
def test_a_damaged_file_is_refused_without_a_wait(services, values, tmp_path, damage, reason):
    path = serve(services, values, tiled=True, compress="deflate", zlevel=1)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(RefusedError, match=reason):
        fetched(download_of(services, tmp_path))
    assert not services.waits + cached(tmp_path)


@pytest.mark.parametrize("bucket", [False, True], ids=["https", "s3"])
def test_a_missing_file_is_refused_without_a_wait(services, tmp_path, bucket):
    with pytest.raises(RefusedError, match="404"):
        fetched(download_of(services, tmp_path, bucket))
    assert not services.waits


def test_waits_double_and_no_message_shows_the_token(services, tmp_path, caplog):
    services.fail({"path": "^/files/", "how": "reset"})
    with pytest.raises(OutageError) as raised:
        fetched(download_of(services, tmp_path))
    assert all(2 * 2**n <= wait <= 2.4 * 2**n for n, wait in enumerate(services.waits))
    assert len(services.waits) == retry.ATTEMPTS - 1 == caplog.text.count("s for the storage at 127.0.0.1")
    assert "sig=" not in caplog.text + str(raised.value)


@pytest.mark.parametrize("variable", ["CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE"])
def test_gdal_trusts_the_certificates_that_requests_trusts(services, values, tmp_path, monkeypatch, variable):
    size = serve(services, values, driver="COG", blocksize=256, compress="none").stat().st_size
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    for name in ("CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, str(tmp_path / "authority.pem"))
    with serving(services.folder, tmp_path / "server.pem") as port:
        href = f"https://127.0.0.1:{port}/overture/map.tif"  # the route that needs no token
        path = fetched(Download(href, bounds_in_degrees(LARGE.crop(WANTED)), tmp_path / "cache"))
    assert_is_cut_from(values, path)
    assert sum(each["size"] for each in services.requests()) < size / 10


def test_imagery_is_read_where_windows_cannot_check_for_revocation(
    services, values, tmp_path, monkeypatch, caplog
):
    def as_with_schannel(path, *given, **keys):
        if str(path).startswith("/vsicurl/"):
            raise RasterioIOError("CURL error: schannel: the revocation status is unknown")
        return open_raster(path, *given, **keys)

    serve(services, values, tiled=True)
    open_raster = rasterio.open
    monkeypatch.setattr(rasterio, "open", as_with_schannel)
    assert_is_cut_from(values, fetched(download_of(services, tmp_path)))
    assert not services.waits
    assert caplog.text.count("Use another network or WSL") == 1


def test_an_area_across_the_180th_meridian_gets_both_edges_of_a_world_map(services, tmp_path):
    world = np.arange(1, 1 + 180 * 360, dtype=np.uint16).reshape(180, 360)
    serve(services, world, "EPSG:4326", Affine(1, 0, -180, 0, -1, 90))
    with rasterio.open(
        fetched(download_of(services, tmp_path, bounds=(179.2, -17.5, -179.2, -16.5)))
    ) as copy:
        found = [int(value[0]) for value in copy.sample([(179.5, -17.2), (-179.5, -17.2)])]
    assert found == [world[107, 359], world[107, 0]]


def test_a_real_map_is_read_as_gdal_reads_it(services, shared, tmp_path):
    (original,) = shared.glob("samples/worldcover/*.tif")
    (services.folder / "map.tif").symlink_to(original)
    with rasterio.open(original) as source:
        bounds = source.window_bounds(((source.height * 0.8, source.height * 0.95), (0, source.width * 0.3)))
        path = fetched(download_of(services, tmp_path, bounds=bounds))
        with rasterio.open(path) as copy:
            expected = source.read(window=source.window(*copy.bounds).round_offsets().round_lengths())
    assert len(np.unique(expected)) > 1
    np.testing.assert_array_equal(read(path), expected)
