"""One pass over a map, a tile at a time, that sums each zone's pixels and reads the map at the plots."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise, product

import dask.array as da
import numpy as np
import shapely

from lvraster.derived.finished_maps import FinishedMap
from lvraster.derived.zones.coverage import covered_shares, edges_of
from lvraster.derived.zones.patches import Ground, Patches
from lvraster.derived.zones.witnesses import PlacedPlots
from lvraster.errors import warn
from lvraster.mapping.output import Progress
from lvraster.model.prediction import LAYERS
from lvraster.scenes.grid import Window
from lvraster.scenes.metres import pixel_metres

_TILE = 512
# A zone's patches must be fine enough to tell which of its plots each lies near.
_PATCHES, _PATCHES_PER_PLOT = 64, 2
_SUMS = ("pixels", "area", "prediction", "below", "above", "width", "novel", "novel_width")


@dataclass(frozen=True, eq=False)
class Gathered:
    """An entry for each zone, and the map's prediction `at_plots`.

    `pixels` counts the mapped ones, and `means` are over those: the `prediction`, its interval's reach `below` and
    `above`, and of the novel pixels their share and their part of the `width`. `patches` hold the ordinary
    pixels, and weigh their part of it.
    """

    pixels: np.ndarray
    means: dict[str, np.ndarray]
    patches: list[Patches]
    at_plots: np.ndarray


def gather(
    layers: FinishedMap,
    outlines: np.ndarray,
    plots: PlacedPlots | None,
    plot_counts: np.ndarray,
    progress: Progress | None,
) -> Gathered:
    """Sum the map over each zone. Without `plots` there are no patches. Tiles with no zone or plot are never read."""
    ground, tiles = Ground(layers.grid), _tiles(layers)
    sums = [_ZoneSums(*zone, ground, plots) for zone in zip(outlines, plot_counts, strict=True)]
    plot_pixels = np.floor(plots.pixels) if plots else np.empty((2, 0))
    visits, plots_in = (_by_tile(tiles, shapes) for shapes in (outlines, shapely.points(plot_pixels[::-1].T + 0.5)))
    at_plots = np.full(plot_pixels.shape[1], np.nan)
    for number, tile in enumerate(tiles):
        if visits[number] or plots_in[number]:
            at = plot_pixels[:, plots_in[number]].astype(int)
            corners = shapely.bounds(outlines[visits[number]]).reshape(-1, 2)
            window = _within(tile, np.vstack([corners, at[::-1].T + 0.5]))
            values = layers.read(*window)[: len(LAYERS)]
            at_plots[plots_in[number]] = values[0, at[0] - window[0].start, at[1] - window[1].start]
            for zone in visits[number]:
                sums[zone].add(values, window)
        if progress:
            progress((number + 1) / len(tiles))
    pixels, area, *totals = np.transpose([zone.totals for zone in sums])
    means = dict(zip(_SUMS[2:], totals / np.where(area > 0, area, np.nan), strict=True))
    return Gathered(pixels, means, [zone.take_patches() for zone in sums], at_plots)


def _tiles(layers: FinishedMap) -> list[Window]:
    """A lazy map's own chunks, so that none is computed twice."""
    if not isinstance(layers.pixels, da.Array):
        return list(layers.grid.tiles(_TILE, _TILE))
    edges = (np.cumsum([0, *sizes]).tolist() for sizes in layers.pixels.chunks[1:])
    return [(slice(*down), slice(*across)) for down, across in product(*map(pairwise, edges))]


def _by_tile(tiles: list[Window], shapes: np.ndarray) -> dict[int, list[int]]:
    """The shapes that reach into each tile."""
    boxes = shapely.box(*np.transpose([(across.start, down.start, across.stop, down.stop) for down, across in tiles]))
    pairs, found = shapely.STRtree(boxes).query(shapes, "intersects"), defaultdict(list)
    for shape, tile in pairs[:, ~shapely.touches(shapes[pairs[0]], boxes[pairs[1]])].T.tolist():
        found[tile].append(shape)
    return found


def _within(window: Window, points: np.ndarray) -> Window:
    """The smallest part of a window that holds these (column, row) points."""
    down, across = (
        slice(max(math.floor(axis.min()), span.start), min(math.ceil(axis.max()), span.stop))
        for axis, span in zip(points.T[::-1], window, strict=True)
    )
    return down, across


class _ZoneSums:
    """Patches are squares of 2ⁿ pixels from the zone's corner, so that they do not depend on the tiles."""

    def __init__(self, outline: shapely.Geometry, n_plots: int, ground: Ground, plots: PlacedPlots | None) -> None:
        self._outline, self._ground, self._plots = outline, ground, plots
        self._most = _PATCHES + _PATCHES_PER_PLOT * min(n_plots, plots.errors.size if plots else 0)
        self._parts: list[Patches] = []
        self._side = 1
        self.totals = np.zeros(len(_SUMS))

    def add(self, values: np.ndarray, tile: Window) -> None:
        down, across = _within(tile, np.reshape(self._outline.bounds, (2, 2)))
        shares = covered_shares(edges_of(self._outline), (down, across))
        values = values[:, down.start - tile[0].start :, across.start - tile[1].start :][:, *map(slice, shares.shape)]
        is_used = (shares > 0) & np.isfinite(values[0])
        rows, columns = np.nonzero(is_used) + np.array([[down.start], [across.start]])
        prediction, lower, upper, half_width, novelty = (layer[is_used].astype(float) for layer in values)
        areas, is_novel = shares[is_used] * self._ground.areas(rows + 0.5, columns + 0.5), novelty > 1
        width = self._plots.error_unit(prediction, lower, upper, half_width) if self._plots else half_width
        terms = (prediction, prediction - lower, upper - prediction, width, is_novel, is_novel * width)
        self.totals += [shares[is_used].sum(), areas.sum(), *(areas @ term for term in terms)]
        if self._plots and rows.size:
            while rows.size > self._most * self._side**2:
                self._side *= 2
            places = (self._ground.places(rows + 0.5, columns + 0.5), self._plots.likeness(prediction, novelty))
            self._parts.append(Patches.of(areas * width * ~is_novel, places, self._labels(rows, columns)))

    def take_patches(self) -> Patches:
        patches, self._parts = Patches.joined(self._parts), []
        while len(patches):
            columns, rows = np.floor(patches.centres[0].T / self._ground.steps).T.astype(int)
            patches = patches.merged(np.unique(self._labels(rows, columns), return_inverse=True)[1])
            if len(patches) <= self._most:
                return patches.times(1 / self.totals[_SUMS.index("area")])
            self._side *= 2
        return patches

    def _labels(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        left, top = (math.floor(round(edge, 6)) for edge in self._outline.bounds[:2])
        down, across = (rows - top) // self._side, (columns - left) // self._side
        return (down - down.min()) * (np.ptp(across) + 1) + across - across.min()


def lost_over_edges(layers: FinishedMap, outlines: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """What to add to each zone's mean over its mapped `pixels`, since the window has mixed in the ground beyond.

    It follows from the step between a rim inside the outline and one outside, and is exact for a long, sharp edge.
    """
    side = float(layers.provenance.get("window_m", 0))
    if not side:
        return np.zeros(outlines.size)
    width = max(side / float(np.sqrt(pixel_metres(layers.grid).prod())), 1)
    core, beyond = (shapely.buffer(outlines, sign * width / 2, join_style="mitre", mitre_limit=2) for sign in (-1, 1))
    if narrow := np.sum(shapely.is_empty(shapely.buffer(outlines, -0.49 * width)) & (pixels > 0)):
        warn(
            f"{narrow} zones are narrower than the map's window of {side:g} m, so their means include the ground "
            "around them. For those, map again with --window 0."
        )
    rims = np.concatenate([shapely.difference(outlines, core), shapely.difference(beyond, outlines)])
    found = gather(layers, rims, None, np.zeros(rims.size, int), None)
    (inside, outside), areas = found.means["prediction"].reshape(2, -1), found.pixels.reshape(2, -1)
    # Of a sharp step, this share crosses into each rim.
    crossed = (1 - 1 / width**2) / 4
    return np.nan_to_num(
        (inside - outside) * crossed / (1 - 2 * crossed) * areas.min(axis=0) / np.maximum(pixels, 1e-9)
    )
