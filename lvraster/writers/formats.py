"""The map formats behind one interface: their files, the room that they need, and writing them."""

import math
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lvraster.errors import require
from lvraster.files import kinds
from lvraster.files.urls import UrlPath
from lvraster.scenes.grid import Grid, north_up_grid
from lvraster.writers.geotiff import geotiff_files, write_geotiff
from lvraster.writers.staging import StagedMap

_OVERVIEWS = 4 / 3
# A rotated grid's NetCDF has four float64 coordinates for each pixel.
_COORDINATE_BYTES = 32


@dataclass(frozen=True)
class MapOptions:
    """The keywords of `write_map` that decide what is written."""

    separate: bool = False
    north_up: bool = False
    output_crs: Any = None
    compress: bool = False

    def final_grid(self, grid: Grid) -> Grid:
        return north_up_grid(grid, self.output_crs) if self.north_up or self.output_crs else grid


def map_files(path: Path, layers: list[str], options: MapOptions) -> list[Path]:
    """Every file of a map, `path` first."""
    require(path.suffix.lower() in kinds.MAPS, f"The output {path} must end in .tif or .nc, since it is a map.")
    if not is_netcdf(path):
        return geotiff_files(path, layers, options.separate)
    require(not options.separate, "One file for each layer is for GeoTIFF. NetCDF has a variable for each anyway.")
    return [path]


def write_staged(staged: StagedMap, path: Path, options: MapOptions) -> None:
    if is_netcdf(path):
        from lvraster.writers.netcdf import write_netcdf

        write_netcdf(staged, path, compress=options.compress)
    else:
        write_geotiff(staged, path, separate=options.separate, compress=options.compress)


def preview_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}_quicklook.png")


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"


def require_room(grid: Grid, n_layers: int, paths: Sequence[Path], options: MapOptions) -> None:
    """The maps share a folder. What compression leaves cannot be known, so then only the scratch files count."""
    final, pixel_bytes = options.final_grid(grid), 4 * n_layers + 1
    scratch = sum(math.prod(staged.shape) for staged in {grid, final}) * pixel_bytes
    if is_netcdf(paths[0]):
        written = pixel_bytes + _COORDINATE_BYTES * final.is_rotated
    else:
        written = round(4 * n_layers * _OVERVIEWS)
    needed = len(paths) * (scratch + (0 if options.compress else math.prod(final.shape) * written))
    draft = Path(tempfile.gettempdir(), paths[0].name) if isinstance(paths[0], UrlPath) else paths[0].absolute()
    folder = next(folder for folder in draft.parents if folder.exists())
    free = shutil.disk_usage(folder).free
    require(
        needed <= free,
        f"Writing {paths[0].name if len(paths) == 1 else f'{len(paths)} maps'} needs {_size(needed)} with its scratch "
        f"files, but the disk of {folder} has {_size(free)} free. Make space, write to another disk, or cover a "
        f"smaller area{'' if options.compress else '; --compress about halves the need'}.",
    )


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
