"""The scenes that spectra are taken from: files, or cubes that are already open."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import require
from lvraster.scenes.cube import Cube
from lvraster.scenes.scene import Scene
from lvraster.sensors.opening import SceneOptions, read_scene


@dataclass(frozen=True)
class _CubePixels:
    cube: Cube

    @property
    def tile(self) -> tuple[int, int]:
        _, rows, columns = self.cube.values.chunksize
        return int(rows), int(columns)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        values = np.array(self.cube.values[:, rows, columns])
        if self.cube.masked is not None:
            values[:, np.asarray(self.cube.masked[rows, columns])] = np.nan
        return values


def open_sources(scenes: Any, options: SceneOptions) -> list[Scene]:
    """One path or xarray object, or several."""
    is_one = isinstance(scenes, str) or hasattr(scenes, "dims") or not np.iterable(scenes)
    opened = [_opened(source, options) for source in ([scenes] if is_one else scenes)]
    require(opened, "No scene was given.")
    return opened


def _opened(source: Any, options: SceneOptions) -> Scene:
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        return read_scene(source, options)
    from lvraster.scenes.dataarray import from_dataarray

    cube = from_dataarray(source)
    return Scene(cube.source, "xarray", tuple(map(Path, cube.files)), cube.bands, cube.grid, _CubePixels(cube))
