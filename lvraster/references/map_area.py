"""The ground that a map will cover, as a sample of its pixels and an outline, and the plots' place beside it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from lvraster.errors import LVRasterError, require, warn
from lvraster.fitting.clusters import Layout
from lvraster.intervals.held_out import Plots
from lvraster.references.sources import open_sources
from lvraster.scenes.grid import is_geographic, parse_crs, reproject_points
from lvraster.scenes.metres import on_globe, units_per_metre, without_seam
from lvraster.scenes.scene import Scene
from lvraster.sensors.opening import SceneOptions
from lvraster.spectra.fill import empty_pixels

_POINTS = 2000
# This many lines are read, over all scenes, and more where they hold too few pixels with data.
_LINES, _FEWEST_LINES, _FEWEST_PIXELS = 48, 4, 100
_CELLS_ACROSS = 64
_REGIONS_APART, _MOST_REGIONS, _FEWEST_IN_REGION = 200_000, 8, 10


@dataclass(frozen=True, eq=False)
class _Area:
    """(n, 2) points spread evenly over it, and the corners of each ring of its outline, all in `crs`."""

    points: np.ndarray
    rings: list[np.ndarray]
    crs: str | None
    name: str


def layout_of(plots: Plots, map_area: Any) -> Layout | None:
    """How the plots lie on the map, or None if they have no positions. `map_area` is as for the estimator's `fit`."""
    if plots.coordinates is None:
        return None
    points, crs, rng = plots.coordinates, usable_crs(plots), np.random.default_rng(0)
    area = _given_area(map_area, points, crs, rng) or _extent(points, crs, rng)
    crs = crs or area.crs
    rings = [np.column_stack([_moved(ring, area.crs, crs), np.full(len(ring), n)]) for n, ring in enumerate(area.rings)]
    outline = np.vstack([np.empty((0, 3)), *(ring for ring in rings if np.isfinite(ring).all())])
    if crs is None:
        return Layout(points, area.points, area.name, "map units", outline)
    return Layout(on_globe(points, crs), on_globe(area.points, area.crs or crs), area.name, "m", outline)


def usable_crs(plots: Plots) -> str | None:
    """The plots' CRS, unless it cannot place them. They still tell how far apart they are, in their own unit."""
    with suppress(LVRasterError):
        if plots.crs and plots.coordinates is not None:
            crs = parse_crs(plots.crs)
            return crs if np.isfinite(on_globe(plots.coordinates, crs)).all() else None
    return None


def _given_area(given: Any, plots: np.ndarray, crs: str | None, rng: np.random.Generator) -> _Area | None:
    if given is None:
        return None
    if isinstance(given, list | tuple) and given and isinstance(given[0], list | tuple):
        given = np.array(given, float)
    if isinstance(given, np.ndarray):
        require(
            given.ndim == 2 and given.shape[1] == 2 and given.size and np.isfinite(given).all(),
            f"map_area has shape {given.shape}, but must be scenes, or a finite x and y for each of some pixels.",
        )
        points = given[rng.permutation(len(given))[:_POINTS]].astype(float)
        return _Area(points, _rings_of(shapely.convex_hull(shapely.multipoints(points))), crs, "the map")
    if isinstance(given, shapely.Geometry):
        return _within(given, crs, rng)
    scenes = open_sources(given, SceneOptions())
    # Without a CRS on both sides, only plots on the scene show that the two share their coordinates.
    placed = [
        scene
        for scene in scenes
        if (crs and scene.grid.crs) or np.any(scene.grid.pixels_at(plots[:, 0], plots[:, 1], None)[0] >= 0)
    ]
    if not placed:
        warn(
            "The plots or the scene have no CRS, and no plot lies on the scene, so folds are chosen for the plots' own "
            "extent. Give the CRS with --reference-crs or --crs."
        )
        return None
    return _area_of(scenes if crs is None else placed, rng)


def _within(outline: shapely.Geometry, crs: str | None, rng: np.random.Generator) -> _Area:
    require(outline.area, f"map_area is a {outline.geom_type} that encloses nothing. Give a polygon, or the scenes.")
    points = rng.uniform(outline.bounds[:2], outline.bounds[2:], (50 * _POINTS, 2))
    points = points[shapely.contains_xy(outline, *points.T)][:_POINTS]
    return _Area(np.vstack([points, outline.representative_point().coords]), _rings_of(outline), crs, "the map")


def _area_of(scenes: Sequence[Scene], rng: np.random.Generator) -> _Area | None:
    crs, points, weights, rings = scenes[0].grid.crs, [], [], []
    for scene in scenes:
        lines, is_mapped = _mapped_lines(scene, max(_LINES // len(scenes), _FEWEST_LINES))
        grid, (line, column) = scene.grid, np.nonzero(is_mapped)
        if not line.size:
            continue
        drawn, step = rng.permutation(line.size)[:_POINTS], grid.shape[0] / lines.size
        # A line stands for the strip around it.
        rows = (line[drawn] + rng.random(drawn.size)) * step
        own = np.column_stack(grid.to_map(rows, column[drawn] + 0.5))
        pixel_area = abs(grid.transform.determinant) / units_per_metre(own, grid.crs).prod(axis=1)
        points.append(_moved(own, grid.crs, crs))
        weights.append(pixel_area * step * line.size / drawn.size)
        for ring in _rings_of(_cells_with(is_mapped)):
            rings.append(_moved(np.column_stack(grid.to_map(ring[:, 1] * step, ring[:, 0])), grid.crs, crs))
    if not points:
        return None
    chances = np.nan_to_num(np.concatenate(weights), posinf=0) * np.isfinite(np.vstack(points)).all(axis=1)
    if not chances.any():
        return None
    return _Area(rng.choice(np.vstack(points), _POINTS, p=chances / chances.sum()), rings, crs, "the map")


def _mapped_lines(scene: Scene, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced lines, and which of their pixels have data and are not masked."""
    few = scene.needing(np.empty(0, int))
    height, good = few.grid.shape[0], np.flatnonzero(few.bands.good)
    count = min(count, height)
    lines, is_mapped = (
        ((np.arange(count) + 0.5) * height / count).astype(int),
        np.zeros((count, few.grid.shape[1]), bool),
    )
    for down, across in few.blocks():
        here = np.flatnonzero((lines >= down.start) & (lines < down.stop))
        # Lines that share a tile are read together, so that it is inflated once.
        for part in np.split(here, np.flatnonzero(np.diff(lines[here]) > few.pixels.tile[0]) + 1) if here.size else ():
            window = slice(int(lines[part[0]]), int(lines[part[-1]]) + 1), across
            block = few.read(*window)
            is_mapped[part, across] = ~(empty_pixels(block, good) | few.excluded(window, block))[
                lines[part] - lines[part[0]]
            ]
    is_enough = is_mapped.sum() >= _FEWEST_PIXELS or count == height
    return (lines, is_mapped) if is_enough else _mapped_lines(scene, 8 * count)


def _cells_with(is_mapped: np.ndarray) -> shapely.Geometry:
    """The coarse cells that hold a mapped pixel, as one shape in columns and lines."""
    (height, width), (line, column) = is_mapped.shape, np.nonzero(is_mapped)
    down, across = (math.ceil(side / _CELLS_ACROSS) for side in is_mapped.shape)
    top, left = np.unique([line // down * down, column // across * across], axis=1)
    cells = shapely.box(left, top, np.minimum(left + across, width), np.minimum(top + down, height))
    return shapely.simplify(shapely.union_all(cells), 0)


def _extent(plots: np.ndarray, crs: str | None, rng: np.random.Generator) -> _Area:
    """The box around the plots, or around those of each region."""
    regions = _regions(on_globe(plots, crs) if crs else plots)
    if is_geographic(crs):
        plots = np.column_stack([without_seam(plots[:, 0]), plots[:, 1]])
    boxes = [shapely.multipoints(plots[regions == region]).bounds for region in np.unique(regions)]
    points = np.vstack([rng.uniform(box[:2], box[2:], (_POINTS // len(boxes), 2)) for box in boxes])
    return _Area(points, [shapely.get_coordinates(shapely.box(*box)) for box in boxes], crs, "the plots' extent")


def _regions(metres: np.ndarray) -> np.ndarray:
    """A code for each plot. Nobody maps all the ground between a few distant study areas."""
    cells, index = np.unique(np.round(metres / _REGIONS_APART * 10), axis=0, return_inverse=True)
    near = KDTree(cells).sparse_distance_matrix(KDTree(cells), 10)
    count, regions = connected_components(near)
    regions = regions[index.ravel()]
    return regions * (count <= _MOST_REGIONS and np.bincount(regions).min() >= _FEWEST_IN_REGION)


def _rings_of(shape: shapely.Geometry) -> list[np.ndarray]:
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]


def _moved(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    return np.column_stack(reproject_points(points[:, 0], points[:, 1], source, target))
