"""Computing layers block by block and publishing them as a map."""

import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lvraster.atomic import PathLike, check_outputs, publishing
from lvraster.errors import require, warn
from lvraster.georeference import grid_of
from lvraster.grid import Grid, Window, north_up_grid
from lvraster.mapping.cluster import active_client, stream_blocks
from lvraster.writers.formats import MapOptions, map_files, write_staged
from lvraster.writers.staging import StagedMap
from lvraster.writers.statistics import LARGE_SHARE, PixelCounts, count_pixels

Progress = Callable[[float], None]

_MOST_WRITERS = 4


def write_map(
    layers: xr.Dataset,
    path: PathLike,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> PixelCounts:
    """Compute `predict_scene`'s layers and write them as a Cloud Optimized GeoTIFF (.tif) or CF NetCDF (.nc).

    Memory does not grow with the map, and the files appear whole or not at all. An active dask.distributed
    client does the computing.

    Parameters
    ----------
    overwrite : bool
        Replace an existing map.
    progress : callable, optional
        Called with the share of blocks done.
    separate : bool
        One GeoTIFF for each layer: `path` holds the prediction, and ``<stem>_<layer>.tif`` the others.
    north_up, output_crs : optional
        Resample to a north-up grid, in the scene's CRS or this one, by nearest neighbour.
    compress : bool
        Deflate the layers: smaller where much is no data, and slower.

    Returns
    -------
    PixelCounts
        How many of the scene's pixels were mapped, and how many carry each flag.
    """
    require(
        isinstance(layers, xr.Dataset) and "flags" in layers and len(layers) > 1,
        "write_map needs predict_scene's Dataset, with `flags` and at least one other layer.",
    )
    settings = MapOptions(**options)
    files = map_files(Path(path), _float_layers(layers), settings)
    check_outputs(
        files, overwrite=overwrite, inputs=[layers.attrs["input"]] if "input" in layers.attrs else []
    )
    return write_maps([layers], [Path(path)], settings, None, progress)[0]


def write_maps(
    maps: Sequence[xr.Dataset],
    paths: Sequence[Path],
    options: MapOptions,
    scheduler: str | None,
    progress: Progress | None,
) -> list[PixelCounts]:
    """Compute maps of one cube in a single pass. Whatever stands at `paths` is replaced."""
    grid, names = grid_of(maps[0]["flags"]), _float_layers(maps[0])
    final_grid = north_up_grid(grid, options.output_crs) if options.north_up or options.output_crs else grid
    with ExitStack() as stack:
        stages, drafts = [], []
        for layers, path in zip(maps, paths, strict=True):
            files = map_files(path, names, options)
            # A GIS would show these cached statistics and overviews in place of the new map's.
            outdated = [
                file.with_name(file.name + suffix) for file in files for suffix in (".aux.xml", ".ovr")
            ]
            folder = stack.enter_context(publishing(files, outdated=outdated))
            attributes = {name: dict(layers[name].attrs) for name in names}
            stages.append(StagedMap(grid, attributes, dict(layers.attrs), folder / "staged").create())
            drafts.append(folder / path.name)
        _compute_into(stages, maps, scheduler, progress)

        def finish(staged: StagedMap, draft: Path) -> PixelCounts:
            write_staged(staged if final_grid is grid else staged.resampled(final_grid), draft, options)
            return count_pixels(staged)

        with ThreadPoolExecutor(1 if scheduler else min(os.cpu_count() or 1, _MOST_WRITERS)) as writers:
            counts = list(writers.map(finish, stages, drafts))
    for path, count in zip(paths, counts, strict=True):
        _warn_about(path.name, count, grid)
    return counts


def _float_layers(layers: xr.Dataset) -> list[str]:
    return [str(name) for name in layers.data_vars if name != "flags"]


def _compute_into(
    stages: list[StagedMap], maps: Sequence[xr.Dataset], scheduler: str | None, progress: Progress | None
) -> None:
    names = [*stages[0].layers, "flags"]
    arrays = [da.asarray(layers[name].transpose("y", "x").data) for layers in maps for name in names]
    arrays = [array.rechunk(arrays[0].chunks) for array in arrays]
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in arrays[0].chunks]
    done, total = itertools.count(1), arrays[0].npartitions

    def store(stacked: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        rows, columns = (
            slice(*along[index : index + 2]) for along, index in zip(edges, block_id[1:], strict=True)
        )
        window: Window = (rows, columns)
        for staged, block in zip(stages, np.split(stacked, len(stages)), strict=True):
            staged.write(window, block)
        if progress:
            progress(next(done) / total)
        return np.empty((1, 1, 1), bool)

    chunks = ((len(arrays),), *arrays[0].chunks)
    stacked = da.map_blocks(_stack, *arrays, new_axis=0, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    if client := active_client(scheduler):
        # Results come to the client, so workers need not see the output folder.
        stream_blocks(client, stacked, store)
    else:
        stored = stacked.map_blocks(store, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), bool), name="store")
        stored.compute(scheduler=scheduler)


def _stack(*blocks: np.ndarray) -> np.ndarray:
    return np.stack(blocks, dtype=np.float32)


def _warn_about(name: str, counts: PixelCounts, grid: Grid) -> None:
    if not counts.mapped:
        warn(
            f"{name} is all nodata: of {counts.total:,} pixels, {counts.no_data:,} are fill, {counts.masked:,} masked, "
            f"and {counts.invalid_band:,} lack a band that the model needs."
        )
    elif counts.invalid_band > LARGE_SHARE * (counts.invalid_band + counts.mapped):
        warn(
            f"{counts.invalid_band:,} pixels of {name} are empty because a band that the model needs is missing or "
            "invalid there. A fit with --bands-like SCENE avoids unreliable bands."
        )
    counts.warn_if_novel(f"pixels in {name}")
    if not grid.is_placed:
        warn(f"The scene has no georeferencing, so neither has {name}.")
    elif grid.crs is None:
        warn(f"The scene has no CRS, so a GIS cannot place {name}. Give one with --crs.")
