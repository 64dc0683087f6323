"""Refusing a map that cannot fit on its disk, before any of it is computed."""

import math
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from lvraster.errors import require
from lvraster.files.urls import UrlPath
from lvraster.scenes.grid import Grid
from lvraster.writers.formats import MapOptions, is_netcdf

_OVERVIEWS = 4 / 3
# A rotated grid's NetCDF has four float64 coordinates for each pixel.
_COORDINATE_BYTES = 32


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
