"""Files that stay open between tiles."""

from functools import partial

import numpy as np
import pytest
import rasterio
from builders import GRID
from rasterio.env import get_gdal_config

from ebia_dl.io.rasters import open_files
from ebia_dl.simulate.files import write_raster


@pytest.fixture
def lend(tmp_path):
    for name in "abc":
        write_raster(tmp_path / f"{name}.tif", np.ones(GRID.window.shape, np.uint16), GRID)
    return lambda files, name: files.lend(name, partial(rasterio.open, tmp_path / f"{name}.tif"))


def test_a_file_is_lent_again_but_never_twice_at_once(lend):
    with open_files.OpenFiles().kept() as files:
        with lend(files, "a") as first:
            pass
        with lend(files, "a") as again, lend(files, "a") as other:
            assert again is first and other is not first
        assert first.closed != other.closed
    assert first.closed and other.closed


def test_files_past_the_limit_are_closed_at_once(lend, monkeypatch):
    monkeypatch.setattr(open_files, "MOST_FILES", 2)
    lent = []
    with open_files.OpenFiles().kept() as files:
        for name in "abc":
            with lend(files, name) as dataset:
                lent.append(dataset)
        assert [dataset.closed for dataset in lent] == [False, False, True]


def test_a_failure_closes_the_files_and_gives_gdal_its_cache_back(lend):
    before = get_gdal_config("GDAL_CACHEMAX")
    with pytest.raises(KeyError), open_files.OpenFiles().kept() as files, lend(files, "a") as dataset:
        raise KeyError
    assert dataset.closed
    assert get_gdal_config("GDAL_CACHEMAX") == before > open_files.CACHE_BYTES
