"""A raster of reference values, sampled block by block in bounded memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.warp import reproject

from lvraster.errors import brief_list, require, warn
from lvraster.references.sources import Samples, read_pixels
from lvraster.scenes.grid import Grid, parse_crs, reproject_points
from lvraster.scenes.scene import Scene
from lvraster.spectra.fill import FILL_AT_OR_BELOW
from lvraster.storage.gdal import cache_held_to, grid_of_dataset, open_gdal
from lvraster.storage.zips import Location

_SIDE_IN_CELLS = 1500


def sample_reference(
    scene: Scene, path: Path, target: str | None, crs: str | None, count: int, rng: np.random.Generator
) -> Samples:
    """Samples of up to `count` pixels, drawn evenly from those with both a spectrum and a value.

    A finer reference is averaged over each pixel that it half covers. With a coarser one, the
    pixels of a cell form a group.
    """
    with cache_held_to(2**26), open_gdal(Location(path)) as dataset:
        band, name = _chosen_band(dataset, target, path)
        grid = grid_of_dataset(dataset)
        if not (crs or grid.crs) or not scene.grid.crs:
            warn("The reference or the scene has no CRS; they are taken to share one. See --reference-crs and --crs.")
        grid = replace(grid, crs=crs or grid.crs or scene.grid.crs)
        fineness = _cells_per_pixel(grid, scene.grid)
        # Each row: a random key, the value, x, y and the spectrum. The smallest keys are an even sample.
        kept = np.empty((0, 4 + len(scene.bands)))
        for window in scene.blocks():
            values = _resampled(dataset, band, grid, scene.grid.crop(*window), fineness)
            keys = rng.random(values.shape)
            worst = kept[-1, 0] if len(kept) == count else 1.0
            is_drawn = np.isfinite(values) & (keys < worst)
            rows, columns = np.mgrid[window][:, is_drawn]
            facts = np.column_stack([keys[is_drawn], values[is_drawn], *scene.grid.to_map(rows + 0.5, columns + 0.5)])
            for some, spectra in read_pixels(scene, rows, columns):
                kept = np.vstack([kept, np.hstack([facts[some], spectra])[np.isfinite(spectra).any(axis=1)]])
                kept = kept[np.argsort(kept[:, 0])[:count]]
    _, values, x, y = kept[:, :4].T
    row, column = grid.pixels_at(x, y, scene.grid.crs)
    cells = row * grid.shape[1] + column
    single = np.ones(cells.size, int)
    return Samples(kept[:, 4:], cells, x, y, {name: [f"{value:.9g}" for value in values]}, single, single, 0 * single)


def _chosen_band(dataset: DatasetReader, target: str | None, path: Path) -> tuple[int, str]:
    names = [name or f"band_{index}" for index, name in zip(dataset.indexes, dataset.descriptions, strict=True)]
    if dataset.count == 1:
        return 1, target or dataset.descriptions[0] or path.stem
    matches = [index for index, name in enumerate(names, 1) if name.lower() == (target or "").lower()]
    require(matches, f"{path} has {dataset.count} bands. Choose one with --target: {brief_list(names, 20)}.")
    return matches[0], names[matches[0] - 1]


def _cells_per_pixel(reference: Grid, scene: Grid) -> float:
    """How many of the reference's cells lie along the side of one of the scene's pixels."""
    row, column = scene.shape[0] / 2, scene.shape[1] / 2
    x, y = scene.to_map(np.array([row, row + 1]), np.array([column, column + 1]))
    with np.errstate(invalid="ignore"):
        diagonal = np.linalg.norm(np.diff(reference.to_pixels(*reproject_points(x, y, scene.crs, reference.crs))))
    return float(diagonal / np.sqrt(2)) if np.isfinite(diagonal) else 1.0


def _resampled(dataset: DatasetReader, band: int, source: Grid, target: Grid, fineness: float) -> np.ndarray:
    values, side = np.full(target.shape, np.nan), max(int(_SIDE_IN_CELLS / max(fineness, 1)), 1)
    margin, resampling = int(fineness) + 2, Resampling.average if fineness > 1.2 else Resampling.nearest
    # GDAL's warper needs some CRS, even where neither side has one.
    source_crs = source.crs or parse_crs(3857)
    for tile in target.tiles(side, side):
        part = target.crop(*tile)
        outline = part.to_map(*np.meshgrid(*(np.linspace(-1, length + 1, 5) for length in part.shape)))
        window = source.window_around(*reproject_points(*outline, part.crs, source.crs))
        if window is None:
            continue
        cells = dataset.read(band, window=tuple((s.start, s.stop) for s in window), masked=True, out_dtype=float)
        is_valid = cells.filled(-np.inf) > FILL_AT_OR_BELOW
        # The margin lets what lies beyond the raster's edge count as not covered.
        layers = np.pad([np.where(is_valid, cells.data, 0), is_valid], ((0, 0), (margin, margin), (margin, margin)))
        (total, coverage), _ = reproject(
            layers,
            np.zeros((2, *part.shape)),
            src_transform=source.crop(*window).transform @ Affine.translation(-margin, -margin),
            src_crs=source_crs,
            dst_transform=part.transform,
            dst_crs=part.crs or source_crs,
            resampling=resampling,
        )
        np.divide(total, coverage, out=values[tile], where=coverage >= 0.5)
    return values * dataset.scales[band - 1] + dataset.offsets[band - 1]
