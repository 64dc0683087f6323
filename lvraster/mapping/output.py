"""Computing layers block by block and publishing them as a map."""

import glob
import itertools
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import dask.array as da
import numpy as np
from dask.local import get_sync

from lvraster.errors import warn
from lvraster.files import kinds
from lvraster.files.publishing import publishing, together
from lvraster.files.urls import UrlPath
from lvraster.intervals.chances import limit_of
from lvraster.mapping.cluster import active_client
from lvraster.mapping.predict import LazyMaps
from lvraster.mapping.submitting import Spreader
from lvraster.mapping.workers import Workers
from lvraster.model.prediction import LAYERS
from lvraster.scenes.grid import Grid
from lvraster.scenes.survey import Scheduler
from lvraster.writers.formats import MapOptions, map_files, preview_path, write_staged
from lvraster.writers.geotiff import layer_path
from lvraster.writers.staging import StagedMap
from lvraster.writers.statistics import LARGE_SHARE, PixelCounts, count_pixels

Progress = Callable[[float], None]

_MOST_WRITERS = 6


def write_maps(
    maps: LazyMaps,
    paths: Sequence[Path],
    options: MapOptions,
    scheduler: Scheduler,
    progress: Progress | None,
    glance: Callable[[StagedMap], None] | None = None,
) -> list[PixelCounts]:
    """Compute the maps in a single pass. Whatever stands at `paths` is replaced.

    `glance` is shown each finished map in turn, for its quick-look.
    """
    grid = maps.grid
    final_grid = options.final_grid(grid)
    with together(), ExitStack() as stack:
        stages, drafts = [], []
        for described, path in zip(maps.descriptions, paths, strict=True):
            files = map_files(path, list(described.layers), options)
            # GDAL would read the new map through an old one's statistics, overviews and mask.
            outdated = [file.with_name(file.name + end) for file in files for end in (".aux.xml", ".ovr", ".msk")]
            folder = stack.enter_context(publishing(files, outdated=outdated))
            stages.append(StagedMap(described.layers, described.provenance, grid, folder / "staged").create())
            drafts.append(folder / path.name)
        _compute_into(stages, maps.values, scheduler, progress)

        if glance:
            for staged in stages:
                glance(staged)

        def finish(staged: StagedMap, draft: Path) -> PixelCounts:
            write_staged(staged if final_grid is grid else staged.resampled(final_grid), draft, options)
            return count_pixels(staged)

        with ThreadPoolExecutor(1 if scheduler is get_sync else _MOST_WRITERS) as writers:
            counts = list(writers.map(finish, stages, drafts))
    for path, described, count in zip(paths, maps.descriptions, counts, strict=True):
        _warn_about(path.name, count, grid)
        _warn_of_leftovers(path, map_files(path, list(described.layers), options), glance is not None)
    return counts


def _compute_into(stages: list[StagedMap], values: da.Array, scheduler: Scheduler, progress: Progress | None) -> None:
    edges, done = [np.cumsum([0, *sizes]).tolist() for sizes in values.chunks[2:]], itertools.count(1)
    total = values.npartitions

    def store(blocks: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        rows, columns = (slice(*along[index : index + 2]) for along, index in zip(edges, block_id[2:], strict=True))
        for staged, block in zip(stages, blocks, strict=True):
            staged.write((rows, columns), block)
        if progress:
            progress(next(done) / total)
        return np.empty((1, 1, 1, 1), bool)

    if client := active_client(scheduler):
        scheduler = Spreader.when_ready(Workers(client))
    if isinstance(scheduler, Spreader):
        # Results come to the client, so workers need not see the output folder.
        scheduler.stream(values, store)
    else:
        stored = values.map_blocks(
            store, chunks=(1, 1, 1, 1), meta=np.empty((0, 0, 0, 0), bool), name=f"store-{uuid.uuid4().hex}"
        )
        stored.compute(scheduler=scheduler)


def _warn_about(name: str, counts: PixelCounts, grid: Grid) -> None:
    if not counts.mapped:
        warn(
            f"{name} is all nodata: of {counts.total:,} pixels, {counts.no_data:,} are fill, "
            f"{counts.masked - counts.too_novel:,} masked, {counts.too_novel:,} above --max-novelty, and "
            f"{counts.invalid_band:,} lack a band that the model needs."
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


def _warn_of_leftovers(path: Path, written: list[Path], with_preview: bool) -> None:
    """Files of an earlier map would pass for part of this one. They may be the user's own, so they stay."""
    relatives = [layer_path(path, layer) for layer in LAYERS[1:]]
    if not isinstance(path, UrlPath):
        chances = path.parent.glob(f"{glob.escape(path.stem)}_above_*{path.suffix}")
        relatives += sorted(file for file in chances if limit_of(file.stem.removeprefix(f"{path.stem}_")) is not None)
    # A namesake in another format may own the picture.
    has_namesake = any(path.with_suffix(suffix).exists() for suffix in kinds.MAPS if suffix != path.suffix.lower())
    if not with_preview and not has_namesake:
        relatives.append(preview_path(path))
    if stale := [file.name for file in relatives if file not in written and file.exists()]:
        warn(f"{', '.join(stale)} beside {path.name} did not come from this run. Delete what an earlier map left.")
