"""A raster of reference values, sampled block by block in bounded memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT

from lvraster.errors import brief_list, require, warn
from lvraster.grid import Grid, parse_crs, reproject_points
from lvraster.readers.gdal import grid_of_dataset, open_gdal
from lvraster.readers.samples import Samples, read_pixels
from lvraster.readers.scene import Scene
from lvraster.readers.zips import Location
from lvraster.spectra.fill import FILL_AT_OR_BELOW


def sample_reference(
    scene: Scene, path: Path, target: str | None, crs: str | None, count: int, rng: np.random.Generator
) -> Samples:
    """Up to `count` pixels, drawn evenly from those with both a spectrum and a value.

    A finer reference is averaged over each pixel. With a coarser one, the pixels of a cell form a group.
    """
    with rasterio.Env(GDAL_CACHEMAX=64 * 2**20), open_gdal(Location(path)) as dataset:
        band, name = _chosen_band(dataset, target, path)
        grid = grid_of_dataset(dataset)
        if not (crs or grid.crs) or not scene.grid.crs:
            warn("The reference or the scene has no CRS; they are taken to share one. See --reference-crs and --crs.")
        # GDAL's warper needs some CRS, even where neither side has one.
        grid = replace(grid, crs=crs or grid.crs or scene.grid.crs or parse_crs(3857))
        resampling = Resampling.average if _is_finer(grid, scene.grid) else Resampling.nearest
        # Each row: a random key, the value, x, y and the spectrum. The smallest keys are an even sample.
        kept = np.empty((0, 4 + len(scene.bands)))
        for window in scene.blocks():
            values = _warped(dataset, band, grid, scene.grid.crop(*window), resampling)
            keys = rng.random(values.shape)
            worst = kept[-1, 0] if len(kept) == count else 1.0
            rows, columns = np.nonzero(np.isfinite(values) & (keys < worst))
            if rows.size:
                x, y = (axis[rows, columns] for axis in scene.grid.centres(*window))
                spectra = read_pixels(scene, rows + window[0].start, columns + window[1].start)
                drawn = np.column_stack([keys[rows, columns], values[rows, columns], x, y, spectra])
                kept = np.vstack([kept, drawn[np.isfinite(spectra).any(axis=1)]])
                kept = kept[np.argsort(kept[:, 0])[:count]]
    _, values, x, y = kept[:, :4].T
    row, column = grid.pixels_at(x, y, scene.grid.crs)
    cells = row * grid.shape[1] + column
    return Samples(kept[:, 4:], cells, x, y, {name: [f"{value:.9g}" for value in values]}, cells)


def _chosen_band(dataset: DatasetReader, target: str | None, path: Path) -> tuple[int, str]:
    names = [name or f"band_{index}" for index, name in zip(dataset.indexes, dataset.descriptions, strict=True)]
    if dataset.count == 1:
        return 1, target or dataset.descriptions[0] or path.stem
    matches = [index for index, name in enumerate(names, 1) if name.lower() == (target or "").lower()]
    require(matches, f"{path} has {dataset.count} bands. Choose one with --target: {brief_list(names, 20)}.")
    return matches[0], names[matches[0] - 1]


def _is_finer(reference: Grid, scene: Grid) -> bool:
    row, column = scene.shape[0] / 2, scene.shape[1] / 2
    x, y = scene.to_map(np.array([row, row + 1]), np.array([column, column + 1]))
    rows, columns = reference.to_pixels(*reproject_points(x, y, scene.crs, reference.crs))
    return bool(np.hypot(np.diff(columns), np.diff(rows))[0] > 1.2 * np.sqrt(2))


def _warped(dataset: DatasetReader, band: int, source: Grid, target: Grid, resampling: Resampling) -> np.ndarray:
    with WarpedVRT(
        dataset,
        src_crs=source.crs,
        src_nodata=FILL_AT_OR_BELOW if dataset.nodata is None and dataset.dtypes[0][0] == "f" else dataset.nodata,
        crs=target.crs or source.crs,
        transform=target.transform,
        height=target.shape[0],
        width=target.shape[1],
        dtype="float64",
        nodata=np.nan,
        resampling=resampling,
        tolerance=0.001,
    ) as warped:
        values = warped.read(band)
    return np.where(values > FILL_AT_OR_BELOW, values, np.nan) * dataset.scales[band - 1] + dataset.offsets[band - 1]
