"""The scenes that spectra are taken from, as files or open cubes, and the samples that are taken."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import require
from lvraster.files.urls import shown
from lvraster.scenes.cube import Cube
from lvraster.scenes.masks import AreaMissed
from lvraster.scenes.scene import Scene
from lvraster.sensors.band_files import refuse_band_files
from lvraster.sensors.deliveries import sort_out, warn_of_passed
from lvraster.sensors.opening import SceneOptions, apply_options, read_scene
from lvraster.storage.listing import expanded
from lvraster.tables.table import Columns

_PIXELS_AT_ONCE = 2048


@dataclass(frozen=True)
class _CubePixels:
    cube: Cube

    @property
    def tile(self) -> tuple[int, int]:
        _, rows, columns = self.cube.values.chunksize
        return int(rows), int(columns)

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        values = np.array(self.cube.values[:, rows, columns])
        if self.cube.masked is not None:
            values[:, np.asarray(self.cube.masked[rows, columns])] = np.nan
        return values


def open_sources(scenes: Any, options: SceneOptions) -> list[Scene]:
    """The scenes in paths or xarray objects, less a product's other files and any scene outside the area."""
    is_one = isinstance(scenes, str) or hasattr(scenes, "dims") or not np.iterable(scenes)
    sources = expanded([scenes] if is_one else scenes)
    passed: dict[str, str] = {}
    if all(isinstance(source, str | os.PathLike) for source in sources):
        sources, passed = sort_out(sources)
        refuse_band_files(list(map(Path, sources)))
    require(sources, "No scene was given.")
    opened, misses = [], []
    for number, source in enumerate(sources, 1):
        try:
            opened.append(_opened(source, options))
        except AreaMissed as miss:
            misses.append(miss)
            passed[shown(source) if isinstance(source, str) else f"scene {number}"] = "outside the area"
    if not opened:
        raise misses[0]
    warn_of_passed(passed)
    return opened


def _opened(source: Any, options: SceneOptions) -> Scene:
    if isinstance(source, Scene):
        return source
    if isinstance(source, str | os.PathLike):
        return read_scene(source, options)
    # Imported late: the command line has no need of xarray.
    from lvraster.scenes.dataarray import from_dataarray

    cube = from_dataarray(source)
    files, pixels = tuple(map(Path, cube.files)), _CubePixels(cube)
    return apply_options(
        Scene(cube.source, "xarray", files, cube.bands, cube.grid, pixels, is_map=cube.is_map), options
    )


@dataclass(frozen=True, eq=False)
class Samples:
    """One entry for each row. `plots` numbers its reference, and `pixels` counts those that it averages.

    `sizes` has an entry for each plot instead: all of its pixels, or 0 if none of them lies in the scene. So has
    `sides`, the side in metres of a square as large as the plot, which is 0 for a point.
    """

    spectra: np.ndarray
    plots: np.ndarray
    x: np.ndarray
    y: np.ndarray
    columns: Columns
    pixels: np.ndarray
    sizes: np.ndarray
    sides: np.ndarray


def read_pixels(scene: Scene, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Spectra of pixels that lie close together, a few at a time: their slice, and (pixels, bands), NaN if masked."""
    if not rows.size:
        return
    top, left = int(rows.min()), int(columns.min())
    window = slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1)
    block = scene.read(*window)
    excluded = scene.excluded(window, block)
    for first in range(0, rows.size, _PIXELS_AT_ONCE):
        some = slice(first, first + _PIXELS_AT_ONCE)
        within = rows[some] - top, columns[some] - left
        spectra = block[:, *within].T.astype(float)
        spectra[np.isinf(spectra) | excluded[within][:, None]] = np.nan
        yield some, spectra
