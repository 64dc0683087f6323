"""A map in plain scratch files: blocks arrive in any order, and every writer streams from here."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.model.prediction import Flag
from lvraster.scenes.grid import Grid, Window, look_up
from lvraster.storage.raw import RawCube
from lvraster.storage.zips import Location

_STRIP_PIXELS = 2**18


@dataclass(frozen=True)
class ScratchRaster:
    """Layers interleaved by line. Threads may write disjoint windows at once."""

    path: Path
    dtype: str
    n_layers: int
    shape: tuple[int, int]

    def create(self) -> "ScratchRaster":
        with self.path.open("wb") as file:
            file.truncate(self._cube.end)
        return self

    @property
    def _cube(self) -> RawCube:
        return RawCube(Location(self.path), 0, self.dtype, "ybx", (self.shape[0], self.n_layers, self.shape[1]))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return self._cube.read(rows, columns)

    def write(self, window: Window, layers: np.ndarray) -> None:
        lines = np.ascontiguousarray(layers.transpose(1, 0, 2), self.dtype).reshape(-1, layers.shape[2])
        first, width = window[0].start * self.n_layers, self.shape[1]
        with self.path.open("r+b") as file:
            for number, stretch in enumerate([lines] if lines.shape[1] == width else lines, first):
                file.seek((number * width + window[1].start) * lines.itemsize)
                file.write(stretch.data)


@dataclass(frozen=True)
class Description:
    """`layers` holds the attributes of each float layer, in order; `provenance` those of the whole map."""

    layers: dict[str, dict[str, Any]]
    provenance: dict[str, Any]


@dataclass(frozen=True)
class StagedMap(Description):
    grid: Grid
    stem: Path

    @property
    def values(self) -> ScratchRaster:
        return ScratchRaster(self.stem.with_suffix(".values"), "<f4", len(self.layers), self.grid.shape)

    @property
    def flags(self) -> ScratchRaster:
        return ScratchRaster(self.stem.with_suffix(".flags"), "u1", 1, self.grid.shape)

    def create(self) -> "StagedMap":
        self.values.create()
        self.flags.create()
        return self

    def write(self, window: Window, block: np.ndarray) -> None:
        """`block` is the float layers and then the flags, where NaN means no data."""
        self.values.write(window, block[:-1])
        self.flags.write(window, np.where(np.isnan(block[-1:]), int(Flag.NO_DATA), block[-1:]))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return np.concatenate([self.values.read(rows, columns), self.flags.read(rows, columns)])

    def thinned(self, step: int) -> np.ndarray:
        """Every `step`-th pixel's layers and flags."""
        lines = (
            self.read(slice(row, row + 1), slice(0, self.grid.shape[1])) for row in range(0, self.grid.shape[0], step)
        )
        return np.concatenate([line[:, :, ::step].copy() for line in lines], axis=1)

    def strips(self) -> Iterator[Window]:
        return self.grid.tiles(max(_STRIP_PIXELS // self.grid.shape[1], 1), self.grid.shape[1])

    def resampled(self, grid: Grid) -> "StagedMap":
        """The map on another grid. Each cell takes all of its layers from one pixel, the nearest."""
        moved = replace(self, grid=grid, stem=self.stem.with_name("resampled")).create()
        for window in grid.tiles(512, 512):
            rows, columns = self.grid.pixels_at(*grid.centres(*window), grid.crs)
            moved.write(window, look_up(self.read, rows, columns, len(self.layers) + 1))
        return moved
