"""The pixels under plots."""

import numpy as np
import shapely
from shapely import affinity

from lvraster.references.sources import Samples, read_pixels
from lvraster.scenes.grid import Grid
from lvraster.scenes.metres import units_per_metre
from lvraster.scenes.scene import Scene
from lvraster.scenes.shapes import shapes_on
from lvraster.scenes.vectors import Features

# A polygon around the unit circle, so that a pixel's centre at exactly the radius lies inside.
_CIRCLE = shapely.Point(0, 0).buffer(1.0001, quad_segs=64)


def sample_plots(scene: Scene, plots: Features, radii: np.ndarray, *, each_pixel: bool) -> Samples:
    """Read each block of the scene once, and only as much of it as holds plots."""
    grid = scene.grid
    shapes = _with_circles(shapes_on(grid, plots.shapes, plots.crs)[0], radii, grid.crs)
    rows, columns, inside = _pixels_of(shapes, grid)
    numbers = np.repeat(np.arange(inside.size), inside) if each_pixel else np.flatnonzero(inside)
    ends = np.arange(1, rows.size + 1) if each_pixel else np.cumsum(inside[numbers])
    means, used = _means(scene, rows, columns, ends)
    means, numbers = means[used > 0], numbers[used > 0]
    attributes = {name: [cells[plot] for plot in numbers] for name, cells in plots.attributes.items()}
    sizes = inside + [_pixels_beyond(shape, grid) if count else 0 for shape, count in zip(shapes, inside, strict=True)]
    return Samples(
        means[:, :-2], numbers, means[:, -2], means[:, -1], attributes, used[used > 0], sizes, _sides(shapes, grid.crs)
    )


def _sides(shapes: np.ndarray, crs: str | None) -> np.ndarray:
    """The sides, in metres, of squares as large as the shapes."""
    sides = np.sqrt(np.nan_to_num(shapely.area(shapes), posinf=0))
    if (has_area := sides > 0).any():
        corners = shapely.bounds(shapes[has_area])[:, :2]
        sides[has_area] /= np.sqrt(units_per_metre(corners, crs).prod(axis=1))
    return np.nan_to_num(sides)


def _pixels_of(shapes: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns under one shape after another, and how many each has."""
    under = [_pixels_under(shape, grid).astype(np.int32) for shape in shapes]
    rows, columns = np.hstack(under)
    return rows, columns, np.array([pixels.shape[1] for pixels in under])


def _means(scene: Scene, rows: np.ndarray, columns: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each run of pixels up to one of `ends`: its mean spectrum followed by x and y, and how many have data."""
    sums = np.zeros((ends.size, len(scene.bands) + 2))
    counts = np.zeros(sums.shape, np.int32)
    for down, across in scene.blocks():
        here = np.flatnonzero(
            (rows >= down.start) & (rows < down.stop) & (columns >= across.start) & (columns < across.stop)
        )
        for some, spectra in read_pixels(scene, rows[here], columns[here]):
            pixels = here[some]
            values = np.column_stack([spectra, *scene.grid.to_map(rows[pixels] + 0.5, columns[pixels] + 0.5)])
            is_known = np.isfinite(values) & np.isfinite(spectra).any(axis=1, keepdims=True)
            runs, firsts = np.unique(np.searchsorted(ends, pixels, side="right"), return_index=True)
            sums[runs] += np.add.reduceat(np.where(is_known, values, 0), firsts)
            counts[runs] += np.add.reduceat(is_known, firsts, dtype=np.int32)
    with np.errstate(invalid="ignore"):
        return np.divide(sums, counts, out=sums), counts[:, -1].astype(int)


def _with_circles(shapes: np.ndarray, radii: np.ndarray, crs: str | None) -> np.ndarray:
    centres, owners = shapely.get_coordinates(shapes, return_index=True)
    is_circled = (radii[owners] > 0) & np.isfinite(centres).all(axis=1)
    if not is_circled.any():
        return shapes
    centres, owners, circled = centres[is_circled], owners[is_circled], shapes.copy()
    circled[owners] = shapely.Polygon()
    for plot, (x, y), (wide, high) in zip(
        owners, centres, radii[owners, None] * units_per_metre(centres, crs), strict=True
    ):
        circled[plot] |= affinity.affine_transform(_CIRCLE, (wide, 0, 0, high, x, y))
    return circled


def _pixels_under(shape: shapely.Geometry | None, grid: Grid) -> np.ndarray:
    """(2, n) rows and columns. A polygon too small to hold a pixel's centre takes the pixel that it lies in."""
    x, y = shapely.get_coordinates(shape).T
    if shape is not None and shapely.get_dimensions(shape) == 2 and (window := grid.window_around(x, y)):
        inside = shapely.contains_xy(shape, *grid.centres(*window))
        if inside.any():
            return np.mgrid[window][:, inside]
        x, y = shapely.get_coordinates(shapely.point_on_surface(shape)).T
    pixels = np.array(grid.pixels_at(x, y, grid.crs))
    return np.unique(pixels[:, pixels[0] >= 0], axis=1)


def _pixels_beyond(shape: shapely.Geometry, grid: Grid) -> int:
    """How many more pixels a plot would have if the scene went on: for a polygon, by its area."""
    in_pixels = shapely.transform(shape, lambda points: grid.to_pixels(*points.T).T)
    if not np.isfinite(in_pixels.bounds).all():
        return 0
    beyond = shapely.difference(shapely.make_valid(in_pixels), shapely.box(0, 0, *grid.shape))
    return round(beyond.area) if shapely.get_dimensions(shape) == 2 else int(shapely.get_num_coordinates(beyond))
