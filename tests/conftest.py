import os
import socket
from pathlib import Path

import pytest
from builders import SMALL_MODELS, SMALL_TRAINER
from hypothesis import settings

import ebia_dl
from ebia_dl.execution.runtime import Runtime
from ebia_dl.simulate.site import write_site

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """A cache of the tests' own, and no way out of this machine."""
    look_up = socket.getaddrinfo

    def loopback_only(host, *args, **keys):
        assert host in ("127.0.0.1", "localhost", "::1", None), f"a test tried to reach {host}"
        return look_up(host, *args, **keys)

    folder = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EBIA_CACHE", str(folder))
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        patch.setattr(socket, "getaddrinfo", loopback_only)
        yield folder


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
def site_file(tmp_path_factory, cache):
    """A simulated site of 150 × 150 pixels."""
    return write_site(tmp_path_factory.mktemp("site"), Runtime(cache, cache / "scratch"), size=150)


@pytest.fixture(scope="session")
def site(site_file):
    return ebia_dl.load_site(site_file)


@pytest.fixture(scope="session")
def trained(site, tmp_path_factory):
    """Gives the folder of a small bundle of each route, trained when first asked for."""
    folder = tmp_path_factory.mktemp("bundles")

    def bundle(name):
        if not (folder / name).exists():
            ebia_dl.train(site, out=folder / name, model=SMALL_MODELS[name], trainer=SMALL_TRAINER)
        return folder / name

    return bundle


@pytest.fixture(scope="session")
def changed(site, tmp_path_factory):
    """The folder of the simulated site's change, as the pretrained model finds it."""
    folder = tmp_path_factory.mktemp("changed")
    ebia_dl.change(site, [2000, 2010, 2020], out=folder)
    return folder
