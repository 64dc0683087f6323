"""The scenes that spectra are taken from: files, or cubes that are already open."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import require
from lvraster.files.names import expanded
from lvraster.files.urls import shown
from lvraster.scenes.cube import Cube
from lvraster.scenes.masks import AreaMissed
from lvraster.scenes.scene import Scene
from lvraster.sensors.band_files import refuse_band_files
from lvraster.sensors.deliveries import sort_out, warn_of_passed
from lvraster.sensors.opening import SceneOptions, apply_options, read_scene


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
    """From one path or xarray object, or several. A product's other files, and scenes outside the area, are left."""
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
