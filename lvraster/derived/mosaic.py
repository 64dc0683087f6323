"""One north-up map from many, each pixel from the map in which it is least novel."""

import json
import os
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from lvraster.derived.finished_maps import FinishedMap, Map, open_maps
from lvraster.derived.mosaic_grid import common_crs, grid_around, windows_under
from lvraster.derived.overlaps import compare_overlaps, verdict_on
from lvraster.errors import brief_list, require, warn
from lvraster.intervals.chances import limit_of
from lvraster.mapping.cluster import require_fit_workers
from lvraster.mapping.datasets import to_dataset
from lvraster.mapping.predict import LazyMaps
from lvraster.mapping.reopened import attributes_of_layers
from lvraster.model.prediction import EMPTY, LAYERS, SOURCE, TOO_NOVEL, Flag
from lvraster.scenes.grid import Grid, ReadWindow, Window, look_up
from lvraster.version import __version__
from lvraster.writers.staging import Description

_BLOCK = 512
_NOVELTY, _SOURCE = LAYERS.index("novelty"), len(LAYERS)
# Where no map has a value, the flags are those of the one that came nearest to having one.
_REASONS = (TOO_NOVEL, int(Flag.MASKED), int(Flag.INVALID_BAND), int(Flag.NO_DATA))
_WORST_VALUE = 1e30
# A GeoTIFF's metadata is all text.
_NUMBERS: dict[str, Any] = {"n_components": int}
_NUMBERS |= dict.fromkeys(("level", "rmse", "r2", "input_scale", "input_offset", "max_novelty", "window_m"), float)


def mosaic(maps: Iterable[Map], *, output_crs: Any = None) -> xr.Dataset:
    """Join maps of one model and level into one north-up map, lazily.

    Each pixel takes all its layers and flags from the map in which it is least novel, so a clear view beats a
    cloud. Among equals, the first listed wins. Nothing is averaged: maps are resampled by nearest neighbour, to the
    finest of their pixels.

    Parameters
    ----------
    maps : paths or Datasets
        lvraster's GeoTIFF or NetCDF maps, `predict_scene`'s layers, or earlier mosaics, on any grids.
    output_crs : optional
        The mosaic's CRS, if not that of most maps.

    Returns
    -------
    Dataset
        For `write_map`: the layers of `predict_scene`, and `source`, which counts from 1 along the JSON list in
        the attribute `sources`. ``encoding["overlaps"]`` tells how far the maps differ where they meet, from a sample
        that is read at once. Maps that are themselves still lazy are not compared. A disagreement is kept in the
        attribute `caveat`, and ends the `promise`.
    """
    is_single = isinstance(maps, str | os.PathLike | xr.Dataset | xr.DataArray)
    opened = open_maps([maps] if is_single else maps)  # type: ignore[list-item]
    provenance = _provenance(opened)
    crs, opened = common_crs(opened, output_crs)
    grid = grid_around([finished.grid for finished in opened], crs)
    require_fit_workers(None, (file for finished in opened if callable(finished.pixels) for file in finished.files))
    overlaps = compare_overlaps(opened, grid, _BLOCK)
    provenance |= _promise(opened, verdict_on(overlaps))
    layers = [*LAYERS, SOURCE, *(chances := _common_chances(opened))]
    provenance |= {"chance_layers": " ".join(chances)} if chances else {}
    joined = LazyMaps(
        _joined(opened, grid, layers), grid, [Description(attributes_of_layers(provenance, layers), provenance)]
    )
    dataset = to_dataset(joined, tuple(file for finished in opened for file in finished.files))
    dataset.encoding["overlaps"] = overlaps
    return dataset


def _common_chances(maps: Sequence[FinishedMap]) -> list[str]:
    chances = dict.fromkeys(layer for finished in maps for layer in finished.layers if limit_of(layer) is not None)
    if partial_ones := [layer for layer in chances if not all(layer in finished.layers for finished in maps)]:
        warn(f"Not all maps have {brief_list(partial_ones)}, so the mosaic has not. Map all with the same --above.")
    return [layer for layer in chances if layer not in partial_ones]


def _promise(maps: Sequence[FinishedMap], verdict: str) -> dict[str, str]:
    """An earlier mosaic's seams stay in this one, and so does its caveat."""
    caveats = [finished.provenance.get("caveat", "") for finished in maps]
    promises = [m.provenance.get("promise", "").removesuffix(own).strip() for m, own in zip(maps, caveats, strict=True)]
    if caveat := " ".join(filter(None, dict.fromkeys([*caveats, verdict]))):
        warn(
            f"{caveat} Uncorrected lighting (BRDF), haze or another date is the usual cause. Correct the scenes, or "
            "fit on plots from each."
        )
    # A longer promise has a reservation more.
    texts = {"promise": f"{max(promises, key=len)} {caveat}".strip(), "caveat": caveat}
    return {key: text for key, text in texts.items() if text}


def _provenance(maps: Sequence[FinishedMap]) -> dict[str, Any]:
    """What all the maps say alike, and where the pixels come from."""
    facts = [{key: _NUMBERS.get(key, str)(value) for key, value in finished.provenance.items()} for finished in maps]
    first, name = facts[0], maps[0].name
    for finished, other in zip(maps, facts, strict=True):
        require(
            other["model_sha256"] == first["model_sha256"],
            f"{name} was made by model {first['model_sha256'][:8]} of {first['target']}, but {finished.name} by model "
            f"{other['model_sha256'][:8]} of {other['target']}. List the maps of one model, or map the scenes again.",
        )
        require(
            other["level"] == first["level"],
            f"{name} has {first['level'] * 100:g} % intervals, but {finished.name} has {other['level'] * 100:g} %. "
            "Map the scenes again with one --level.",
        )
    rule = "the map in which it is least novel"
    if not maps[0].has_novelty:
        rule = "the first map in which it lies within the model's training range, or else the first that has it"
        warn(
            "A published model has no novelty, so a cloud can beat a clear view. List the best maps first, mask "
            "the clouds, or use `lvraster adapt` and map again."
        )
    sources = [source for finished in maps for source in finished.sources]
    alike = {key: value for key, value in first.items() if all(other.get(key) == value for other in facts)}
    alike.pop("chance_layers", None)
    if len(sides := sorted({other.get("window_m", 0.0) for other in facts})) > 1:
        warn(f"The maps' windows differ, from {sides[0]:g} to {sides[-1]:g} m. Map the scenes with one --window.")
    return alike | {
        "input": f"a mosaic of {len(sources)} maps",
        "sources": json.dumps(sources),
        "mosaic_rule": rule,
        "lvraster_version": __version__,
    }


def _joined(maps: Sequence[FinishedMap], grid: Grid, layers: list[str]) -> da.Array:
    """Each block is a chain of tasks, one for each map that touches it, so it never holds many maps at once."""
    name, steps, first_source = f"mosaic-{uuid.uuid4().hex}", defaultdict(list), 1
    for finished in maps:
        bands = [*(finished.layers.index(layer) for layer in layers if layer in finished.layers), len(finished.layers)]
        for index, window, under in windows_under(grid, finished.grid, _BLOCK):
            rows, columns = (slice(span.start % _BLOCK, (span.stop - 1) % _BLOCK + 1) for span in window)
            place = partial(_placed, grid, window, finished.grid, bands, first_source, finished.is_mosaic)
            steps[index].append((partial(_improved, (rows, columns)), (place, finished.reader(under))))
        first_source += len(finished.sources)
    chunks = da.core.normalize_chunks(_BLOCK, grid.shape)
    tasks: dict[Any, tuple] = {}
    for index in np.ndindex(*map(len, chunks)):
        task: tuple = (_empty_block, len(layers), chunks[0][index[0]], chunks[1][index[1]])
        for number, step in enumerate(steps[index]):
            tasks[f"step-{name}", number, *index] = task
            task = (*step, (f"step-{name}", number, *index))
        tasks[name, 0, 0, *index] = task
    lazy: list[Any] = [finished.pixels for finished in maps if isinstance(finished.pixels, da.Array)]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=lazy)
    return da.Array(graph, name, ((1,), (len(layers) + 1,), *chunks), meta=np.empty((0, 0, 0, 0), np.float32))


def _empty_block(n_layers: int, height: int, width: int) -> np.ndarray:
    pixel = np.array([np.nan] * n_layers + [Flag.NO_DATA], np.float32)
    return np.broadcast_to(pixel[:, None, None], (1, pixel.size, height, width))


def _placed(
    grid: Grid, window: Window, own_grid: Grid, bands: list[int], first_source: int, is_mosaic: bool, read: ReadWindow
) -> np.ndarray:
    """These `bands` of a map, the last being its flags, and its source, in a window of the mosaic."""
    found = look_up(read, *own_grid.pixels_at(*grid.centres(*window), grid.crs), bands[-1] + 1)[bands]
    layers = found if is_mosaic else np.insert(found, _SOURCE, 1, axis=0)
    layers[_SOURCE] += first_source - 1
    flags = layers[-1]
    flags[np.isnan(flags)] = Flag.NO_DATA
    is_empty = flags.astype(np.uint8) & EMPTY > 0
    # The user may have blanked more.
    is_blanked = np.isnan(layers[0]) & ~is_empty
    flags[is_blanked] = Flag.MASKED
    np.copyto(layers[:-1], np.nan, where=is_empty | is_blanked)
    return layers


def _improved(within: Window, offered: np.ndarray, block: np.ndarray) -> np.ndarray:
    # dask may run a task again, so its inputs stay as they are.
    block = block.copy()
    held = block[0, :, *within]
    np.copyto(held, offered, where=_rank(offered) < _rank(held))
    return block


def _rank(layers: np.ndarray) -> np.ndarray:
    """Lower is better. Any value beats none."""
    flags, novelty = layers[-1].astype(np.uint8), layers[_NOVELTY]
    is_beyond = flags & int(Flag.BEYOND_TRAINING_RANGE) > 0
    of_values = np.where(np.isnan(novelty), is_beyond, np.minimum(novelty, _WORST_VALUE))
    of_reasons = np.full(256, np.inf, np.float32)
    of_reasons[list(_REASONS)] = _WORST_VALUE * np.arange(2, len(_REASONS) + 2)
    return np.where(flags & EMPTY > 0, of_reasons[flags], of_values)
