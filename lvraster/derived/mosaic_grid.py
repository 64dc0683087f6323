"""The grid of a mosaic, and which parts of its maps lie under each block."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from affine import Affine

from lvraster.derived.finished_maps import FinishedMap
from lvraster.errors import require
from lvraster.scenes.grid import (
    MAX_SIDE,
    Grid,
    Window,
    grid_on_lattice,
    is_same_crs,
    north_up_grid,
    parse_crs,
    reproject_points,
)


def common_crs(maps: Sequence[FinishedMap], wanted: Any) -> tuple[str | None, list[FinishedMap]]:
    """The CRS that is wanted, or that of most maps; and the maps with one wording for each CRS."""
    has_any = wanted is not None or any(finished.grid.crs for finished in maps)
    for finished in maps:
        require(finished.grid.is_placed, f"{finished.name} has no georeferencing, so it has no place in a mosaic.")
        require(finished.grid.crs or not has_any, f"{finished.name} has no CRS. Map its scene again with --crs.")
    wordings = dict.fromkeys([parse_crs(wanted)] if wanted is not None else []) | {m.grid.crs: None for m in maps}
    first = {crs: next(other for other in wordings if is_same_crs(crs, other)) for crs in wordings}
    maps = [replace(finished, grid=replace(finished.grid, crs=first[finished.grid.crs])) for finished in maps]
    usual = Counter(finished.grid.crs for finished in maps).most_common(1)[0][0]
    return usual if wanted is None else parse_crs(wanted), maps


def grid_around(grids: Sequence[Grid], crs: str | None) -> Grid:
    """North up, with the finest pixels of any, on the lattice of the first that can keep its own."""
    upright = [_upright(grid, crs) for grid in grids]
    areas = [abs(grid.transform.determinant) for grid in upright]
    finest = [index for index, area in enumerate(areas) if math.isclose(area, min(areas), rel_tol=1e-4)]
    lead = upright[min(finest, key=lambda index: not _keeps_lattice(grids[index], crs))]
    wests, souths, easts, norths = np.array([_bounds_near(grid, lead) for grid in upright]).T
    width, height = lead.pixel_size
    require(
        max((easts.max() - wests.min()) / width, (norths.max() - souths.min()) / height) < MAX_SIDE - 2,
        f"The maps lie more than {MAX_SIDE:,} of their finest pixels apart. Make a mosaic for each region.",
    )
    return grid_on_lattice(lead.transform, (wests.min(), souths.min(), easts.max(), norths.max()), crs)


def _keeps_lattice(grid: Grid, crs: str | None) -> bool:
    return grid.crs == crs and not grid.is_rotated


def _upright(grid: Grid, crs: str | None) -> Grid:
    if not _keeps_lattice(grid, crs):
        return north_up_grid(grid, crs)
    (west, _, _, north), (width, height) = grid.bounds, grid.pixel_size
    return replace(grid, transform=Affine(width, 0, west, 0, -height, north))


def _bounds_near(grid: Grid, other: Grid) -> tuple[float, float, float, float]:
    """A grid's bounds; in degrees, on the same side of the antimeridian as the other's."""
    west, south, east, north = grid.bounds
    middle = np.array((west + east) / 2)
    turn = float(other.wrapped(middle) - middle)
    return west + turn, south, east + turn, north


def windows_under(grid: Grid, own_grid: Grid, side: int) -> Iterator[tuple[tuple[int, int], Window, Window]]:
    """For each square block that a map touches: its index, the part of `grid` concerned, and the map's under it."""
    west, south, east, north = _bounds_near(_upright(own_grid, grid.crs), grid)
    reach = grid.window_around(np.array([west, east]), np.array([south, north]))
    for rows, columns in product(*(_cut(span, side) for span in reach)) if reach else ():
        points = np.meshgrid(*(np.linspace(span.start, span.stop, 17) for span in (rows, columns)))
        x, y = reproject_points(*grid.to_map(*points), grid.crs, own_grid.crs)
        is_known = np.isfinite(x) & np.isfinite(y)
        if under := own_grid.window_around(own_grid.wrapped(x[is_known]), y[is_known]):
            # Between the points, another CRS bends the block's edges a little.
            down, across = (
                slice(max(span.start - 1, 0), min(span.stop + 1, size))
                for span, size in zip(under, own_grid.shape, strict=True)
            )
            yield (rows.start // side, columns.start // side), (rows, columns), (down, across)


def _cut(span: slice, side: int) -> list[slice]:
    edges = range(span.start // side * side, span.stop, side)
    return [slice(max(edge, span.start), min(edge + side, span.stop)) for edge in edges]
