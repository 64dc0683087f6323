"""Plots as points or polygons, and the pixels under them."""

from pathlib import Path

import numpy as np
import shapely

from lvraster.errors import require
from lvraster.references.coordinates import plots_own_pair
from lvraster.references.samples import Samples, read_pixels
from lvraster.scenes.grid import Grid
from lvraster.scenes.scene import Scene
from lvraster.scenes.vectors import VECTOR_SUFFIXES, Features, read_vector, reproject_shapes
from lvraster.tables.numbers import NumberStyle
from lvraster.tables.reading import TEXT_SUFFIXES, TableOptions, read_attributes


def is_plot_file(path: Path) -> bool:
    return path.suffix.lower() in TEXT_SUFFIXES + VECTOR_SUFFIXES


def read_plots(path: Path, layer: str | None, xy: str | None, crs: str | None, options: TableOptions) -> Features:
    if path.suffix.lower() not in TEXT_SUFFIXES:
        features, style = read_vector(path, layer, "Name one with --layer."), NumberStyle.of((), options.decimal)
        require(
            not np.any(shapely.get_dimensions(features.shapes) == 1),
            f"{path} holds lines, but plots must be points or polygons. Buffer the lines into polygons.",
        )
        # Numeric fields have no commas, and their points are decimal whatever the text fields use.
        attributes = {
            name: style.normalised(name, cells) if any("," in cell for cell in cells) else cells
            for name, cells in features.attributes.items()
        }
        return Features(features.shapes, attributes, crs or features.crs)
    attributes = read_attributes(path, options)
    pair = plots_own_pair(attributes, xy, crs)
    return Features(shapely.points(pair.points(attributes)), attributes, pair.crs(crs))


def sample_plots(scene: Scene, features: Features, *, each_pixel: bool) -> Samples:
    """Read each block of the scene once, and only as much of it as holds plots."""
    shapes = reproject_shapes(features.shapes, features.crs, scene.grid.crs)
    under = [_pixels_under(shape, scene.grid) for shape in shapes]
    owners = np.repeat(np.arange(len(under)), [pixels.shape[1] for pixels in under])
    rows, columns = np.hstack([np.empty((2, 0), int), *under])
    plots, slots = (owners, np.arange(owners.size)) if each_pixel else np.unique(owners, return_inverse=True)
    # The last two columns average the pixels' positions along with their spectra.
    sums, counts = np.zeros((2, plots.size, len(scene.bands) + 2))
    for down, across in scene.blocks():
        here = np.flatnonzero(
            (rows >= down.start) & (rows < down.stop) & (columns >= across.start) & (columns < across.stop)
        )
        if here.size:
            spectra = read_pixels(scene, rows[here], columns[here])
            values = np.column_stack([spectra, *scene.grid.to_map(rows[here] + 0.5, columns[here] + 0.5)])
            np.add.at(sums, slots[here], np.nan_to_num(values))
            np.add.at(counts, slots[here], np.isfinite(values))
    with np.errstate(invalid="ignore"):
        means = sums / counts
    has_data = counts[:, :-2].any(axis=1)
    means, plots = means[has_data], plots[has_data]
    attributes = {name: [cells[plot] for plot in plots] for name, cells in features.attributes.items()}
    return Samples(means[:, :-2], plots, means[:, -2], means[:, -1], attributes, np.unique(owners))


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
