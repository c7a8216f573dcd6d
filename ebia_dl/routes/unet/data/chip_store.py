"""The one copy of a site that chips are cut from: mapped from disk, or held on the GPU."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ebia_dl.common.arrays import Array
from ebia_dl.common.atomic import atomic_write
from ebia_dl.common.hashing import digest
from ebia_dl.geo.grid import Grid, Window
from ebia_dl.labels.legends import NO_COVER
from ebia_dl.tiling.runtime import Runtime

TILE = 256
FILLS = {"mask": NO_COVER}  # beyond the grid; all other layers are 0 there
NO_DATE = -1

Layers = Mapping[str, Array]


@dataclass
class ChipStore:
    """Named rasters, each in one file as (time, y, x, band), so that a chip's row is one run of bytes.

    All threads and processes share the mapped files, which hold no file descriptor. It pickles as its path.
    """

    grid: Grid
    key: str
    folder: Path
    pixel: Layers  # one pixel of each layer, for its type and shape: (time, band), either of them optional
    dated: bool
    resident: Mapping[str, Tensor] = field(default_factory=dict, repr=False)  # the copy on a device

    def __reduce__(self) -> tuple[Any, ...]:
        return ChipStore, (self.grid, self.key, self.folder, self.pixel, self.dated)

    def layout(self, name: str) -> tuple[int, int, int, int]:
        times = len(self.pixel[name]) if self.dated else 1
        return times, self.grid.height, self.grid.width, self.pixel[name].size // times

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.pixel.values()) * self.grid.height * self.grid.width

    @cached_property
    def mapped(self) -> Layers:
        def mapping(name: str, dtype: np.dtype[Any]) -> Array:
            size = math.prod(self.layout(name)) * dtype.itemsize
            raw = torch.from_file(str(self.folder / name), shared=True, size=size, dtype=torch.uint8)
            return raw.numpy().view(dtype).reshape(self.layout(name))

        return {name: mapping(name, pixel.dtype) for name, pixel in self.pixel.items()}

    def to(self, device: torch.device) -> "ChipStore":
        """A store that cuts its chips on `device`."""
        moved = copy.copy(self)
        moved.resident = {name: torch.from_numpy(values).to(device) for name, values in self.mapped.items()}
        return moved

    def read(self, window: Window) -> dict[str, Array]:
        """Each layer as (..., y, x), with all its dates."""
        dates = np.arange(self.layout(next(iter(self.pixel)))[0])[None]
        return {name: chips[0].numpy() for name, chips in _cut([self], [window], dates, _from_files).items()}


def write_store(
    name: str,
    key: str,
    grid: Grid,
    function: Callable[[Window], Layers],
    runtime: Runtime,
    dated: bool = False,
) -> ChipStore:
    """Store the (..., y, x) layers that `function` gives for each tile, unless they already are."""
    key, tiles = digest(name, key, grid), grid.tiles(TILE)
    pixel = {layer: np.array(values[..., 0, 0]) for layer, values in function(Window(0, 0, 1, 1)).items()}
    store = ChipStore(grid, key, runtime.scratch / name / key, pixel, dated)
    if all((store.folder / layer).exists() for layer in pixel):
        return store
    with ExitStack() as stack:
        paths = {layer: stack.enter_context(atomic_write(store.folder / layer)) for layer in pixel}
        files = {layer: stack.enter_context(path.open("wb")) for layer, path in paths.items()}
        for layers, tile in zip(runtime.map(function, tiles, name.capitalize()), tiles, strict=True):
            for layer, values in layers.items():
                _write_tile(files[layer], store.layout(layer), tile, values)
    return store


def _write_tile(file: BinaryIO, layout: tuple[int, int, int, int], tile: Window, values: Array) -> None:
    """Not through a mapping, where a full disk would kill the process."""
    times, height, width, bands = layout
    for time, image in enumerate(values.reshape(times, bands, *tile.shape)):
        for row, run in enumerate(np.ascontiguousarray(np.moveaxis(image, 0, -1)), tile.row):
            file.seek(((time * height + row) * width + tile.col) * bands * values.itemsize)
            file.write(run.data)


def cut_chips(
    stores: Sequence[ChipStore], windows: Sequence[Window], dates: Array | None = None, pin: bool = False
) -> dict[str, Tensor]:
    """Each layer as (chip, ..., y, x): one window of each store, all of one shape.

    `dates` is (chip, time) for dated stores, padded with `NO_DATE`. `pin` speeds up a later copy to a GPU.
    """
    dates = np.zeros((len(stores), 1), int) if dates is None else dates
    return _cut(stores, windows, dates, _from_device if stores[0].resident else _from_files, pin)


def _cut(
    stores: Sequence[ChipStore],
    windows: Sequence[Window],
    dates: Array,
    source: Callable[..., dict[str, Tensor]],
    pin: bool = False,
) -> dict[str, Tensor]:
    chips, first = {}, stores[0]
    for name, values in source(stores, windows, dates, pin).items():
        values = values.movedim(-1, 2)
        has_bands = first.pixel[name].ndim > first.dated
        values = values if has_bands else values[:, :, 0]
        chips[name] = values if first.dated else values[:, 0]
    return chips


def _from_files(
    stores: Sequence[ChipStore], windows: Sequence[Window], dates: Array, pin: bool
) -> dict[str, Tensor]:
    chips = {}
    for name, pixel in stores[0].pixel.items():
        shape = (*dates.shape, *windows[0].shape, stores[0].layout(name)[-1])
        chips[name] = torch.from_numpy(np.empty(shape, pixel.dtype))
        if pin:
            chips[name] = torch.empty_like(chips[name], pin_memory=True)
    targets = {name: values.numpy() for name, values in chips.items()}
    for number, (store, window, chosen) in enumerate(zip(stores, windows, dates.tolist(), strict=True)):
        inner = window.overlap(store.grid.window)
        source, place = inner.within(store.grid.window), inner.within(window)
        for name, values in store.mapped.items():
            chip = targets[name][number]
            if inner != window or NO_DATE in chosen:
                chip.fill(FILLS.get(name, 0))
            for time, date in enumerate(chosen):
                if date != NO_DATE:
                    chip[time, *place] = values[date, *source]
    return chips


def _from_device(
    stores: Sequence[ChipStore], windows: Sequence[Window], dates: Array, _: bool
) -> dict[str, Tensor]:
    """One gather for each site and layer, with nothing that waits for the device."""
    device = next(iter(stores[0].resident.values())).device
    height, width = windows[0].shape
    plan = np.column_stack([np.arange(len(stores)), [window[:2] for window in windows], dates])
    chips: dict[str, Tensor] = {}
    for store in {id(store): store for store in stores}.values():
        ours = torch.from_numpy(plan[[each is store for each in stores]]).to(device, non_blocking=True)
        times = ours[:, 3:, None, None]
        rows = ours[:, 1, None, None, None] + torch.arange(height, device=device)[:, None]
        cols = ours[:, 2, None, None, None] + torch.arange(width, device=device)
        nearest = (
            times.clamp(min=0),
            rows.clamp(0, store.grid.height - 1),
            cols.clamp(0, store.grid.width - 1),
        )
        outside = (times != nearest[0]) | (rows != nearest[1]) | (cols != nearest[2])
        for name, values in store.resident.items():
            found = values[nearest].masked_fill_(outside[..., None], FILLS.get(name, 0))
            if len(ours) == len(stores):
                chips[name] = found
                continue
            if name not in chips:
                chips[name] = found.new_empty(len(stores), *found.shape[1:])
            chips[name][ours[:, 0]] = found
    return chips
