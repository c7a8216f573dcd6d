"""Scenes that would spoil a composite of better ones."""

from dataclasses import replace

import numpy as np
import pytest
from builders import GRID, flat, site_of, stack
from reading import assert_reads, counts, medians

from ebia_dl import InputError
from ebia_dl.simulate.sensors import CLEAR

OLI = [f"SR_B{number}" for number in range(2, 8)]


def export(folder, day, gain=1, bands=6, has_mask=True, grid=GRID):
    layers = [*counts(gain * flat(grid), np.uint16)[:bands], *[np.full(grid.window.shape, CLEAR)] * has_mask]
    stack(
        folder / f"L8_202006{day:02}.tif", np.uint16(layers), [*OLI[:bands], *["QA_PIXEL"] * has_mask], grid
    )


@pytest.mark.parametrize("fault", [{"bands": 4}, {"has_mask": False}])
def test_a_lesser_scene_is_left_out_where_the_others_suffice(tmp_path, runtime, fault):
    for day in (1, 2, 3, 4):
        export(tmp_path / "in", day)
    export(tmp_path / "in", 5, gain=2, **fault)
    assert_reads({"path": tmp_path / "in", "scale": 1e-4, "offset": 0}, runtime, flat(), 4)
    _, observations = medians(
        site_of({"path": tmp_path / "in", "scale": 1e-4, "offset": 0, "checked": True}), runtime
    )
    assert (observations == 5).all()


def test_a_scene_without_swir_that_alone_shows_its_ground_is_refused(tmp_path, runtime):
    export(tmp_path / "in", 1, grid=replace(GRID, height=10))
    export(tmp_path / "in", 2, bands=4)
    with pytest.raises(InputError, match="lacks swir1 and swir2"):
        medians(site_of({"path": tmp_path / "in", "scale": 1e-4, "offset": 0}), runtime)
