import gc
import os
import re
import socket
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from builders import SMALL_MODELS, SMALL_TRAINER
from filelock import FileLock
from hypothesis import settings

import ebia_dl
from ebia_dl.outputs import run
from ebia_dl.simulate.site import write_site
from ebia_dl.tiling.runtime import Runtime

pytest_plugins = ["stand_ins"]

# Logs of TensorBoard and of the user's own logger, simulated scenes, and landscapes.
# These are checked when they are delivered.
NAMED_BY_THE_WORK = r"events\.out\.tfevents|^logs/own/|^site/|^32[67]\d\d_"

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The garbage collector would otherwise walk all that torch imports, again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives the folder `name`, which the first of pytest's processes to ask fills with `make`."""
    root = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        root = root.parent

    def folder(name, make):
        with FileLock(root / f"{name}.lock"):
            if not (root / f"{name}.done").exists():
                (root / name).mkdir(exist_ok=True)
                make(root / name)
                (root / f"{name}.done").touch()
        return root / name

    return folder


@pytest.fixture(scope="session", autouse=True)
def cache(made_once):
    """A cache of the tests' own, and no way out of this machine."""
    look_up = socket.getaddrinfo

    def loopback_only(host, *args, **keys):
        assert host in ("127.0.0.1", "localhost", "::1", None), f"a test tried to reach {host}"
        return look_up(host, *args, **keys)

    folder = made_once("cache", lambda _: None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EBIA_CACHE", str(folder))
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        patch.setattr(socket, "getaddrinfo", loopback_only)
        yield folder


@pytest.fixture(scope="session", autouse=True)
def runs_declare_their_files():
    """Every command of every test must have named what it replaces, so that it could stop before its work."""
    check, declared = run.check_replaceable, {}

    def checked(out, command, names):
        if (record := f"run-{command}.yaml") in names:  # the second check, of what was written
            undeclared = set(names) - declared[out, command] - {record}
            assert not [name for name in undeclared if not re.search(NAMED_BY_THE_WORK, name)]
        else:
            declared[out, command] = set(names)
        check(out, command, names)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "check_replaceable", checked)
        yield


@pytest.fixture
def runtime(tmp_path):
    return Runtime(tmp_path / "cache", tmp_path / "scratch")


@pytest.fixture(scope="session")
def shared():
    """Real sites and product samples, which are not part of the repository."""
    folder = Path(os.environ.get("EBIA_TEST_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "sites").is_dir():
        pytest.skip(f"no real data in {folder}; set EBIA_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def site_file(made_once, cache):
    """A simulated site of 150 × 150 pixels."""
    runtime = Runtime(cache, cache / "scratch")
    return made_once("site", lambda folder: write_site(folder, runtime, size=150)) / "site.yaml"


@pytest.fixture(scope="session")
def site(site_file):
    return ebia_dl.load_site(site_file)


@pytest.fixture(scope="session")
def roofs(site):
    """A house every 30 m all over the simulated site's villages."""
    villages = gpd.read_file(site.reference.path)
    west, south, east, north = villages.total_bounds
    x, y = (each.ravel() for each in np.meshgrid(np.arange(west, east, 30), np.arange(south, north, 30)))
    inside = shapely.contains_xy(villages.buffer(-10).union_all(), x, y)
    return gpd.GeoSeries(shapely.box(x - 5, y - 5, x + 5, y + 5)[inside], crs=villages.crs)


@pytest.fixture(scope="session")
def trained(site, made_once):
    """Gives the folder of a small bundle of each route, trained when first asked for."""

    def bundle(name):
        keys = {"model": SMALL_MODELS[name], "trainer": SMALL_TRAINER}
        return made_once(name, lambda folder: ebia_dl.train(site, out=folder, **keys))

    return bundle


@pytest.fixture(scope="session")
def changed(site, made_once):
    """The folder of the simulated site's change, as the pretrained model finds it."""
    return made_once("changed", lambda folder: ebia_dl.change(site, [2000, 2010, 2020], "world", folder))
