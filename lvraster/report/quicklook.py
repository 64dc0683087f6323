"""One picture of a map: true colour, prediction, half-width, novelty, and any chances."""

import math
from textwrap import fill
from typing import Any

import dask
import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, TwoSlopeNorm, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, StrMethodFormatter
from matplotlib.transforms import Affine2D

from lvraster.intervals.chances import WORDS, limit_of
from lvraster.mapping.predict import LazyMaps
from lvraster.model.prediction import LAYERS, Flag
from lvraster.report.drawing import as_png, literal, new_figure
from lvraster.scenes.cube import Cube
from lvraster.scenes.grid import Grid
from lvraster.scenes.survey import Scheduler
from lvraster.spectra.bands import Bands
from lvraster.writers.staging import Description
from lvraster.writers.statistics import usual_range
from lvraster.writers.styles import CHANCE_COLOURS

_RED_GREEN_BLUE_NM = np.array([640.0, 550.0, 470.0])
_GREY, _STRIPE = "#bdbdbd", "#555555"
# About as many dots as a panel has along its longer side.
_PANEL_DOTS = 600


def quicklook_pngs(maps: LazyMaps, cube: Cube | None, scheduler: Scheduler) -> list[bytes]:
    return [as_png(figure) for figure in quicklooks(maps, cube, scheduler)]


def quicklooks(maps: LazyMaps, cube: Cube | None, scheduler: Scheduler) -> list[Figure]:
    """A figure for each map. Without its `cube`, it has no panel of the scene's colours."""
    indices, title = _colour_bands(cube.bands) if cube else ([], "")
    colours, values = dask.compute(cube and cube.values[indices], maps.values, scheduler=scheduler)
    views = {title: _stretched(colours)} if cube else {}
    return [_figure(*found, maps.grid, views) for found in zip(values, maps.descriptions, strict=True)]


def _figure(values: np.ndarray, description: Description, grid: Grid, views: dict[str, np.ndarray]) -> Figure:
    layers = dict(zip(description.layers, values[:-1], strict=True))
    flags = np.nan_to_num(values[-1]).astype(np.uint8)
    west, south, east, north = grid.bounds
    shape = float(np.clip((north - south) / (east - west), 0.3, 3))
    is_tall = shape > 1.6
    unit = literal(description.layers["prediction"].get("units", ""))
    interval = f"{float(description.provenance['level']) * 100:g} % interval"
    novel = np.isfinite(layers["novelty"]) & (flags & int(Flag.NOVEL_SPECTRUM) > 0)
    panels: list[tuple[str, str, Any, Normalize, str]] = [
        ("prediction", "Prediction", "viridis", Normalize(*usual_range(layers["prediction"], flags) or (0, 1)), unit),
        ("half_width", f"Half-width of the {interval}", "magma", _width_scale(layers["half_width"], flags), unit),
        ("novelty", "Novelty", "RdYlBu_r", TwoSlopeNorm(1, 0, 3), "above 1, no interval holds"),
    ]
    in_words = ListedColormap(CHANCE_COLOURS), BoundaryNorm([0, *WORDS.values()], len(WORDS))
    for name in layers:
        if (limit := limit_of(name)) is not None:
            panels.append((name, f"Above {limit:.15g} {unit}".strip() + "?", *in_words, ""))
    # A published model has no novelty, and may have no intervals.
    unknown = [name for name, *_ in panels if np.isnan(layers[name]).all() and np.isfinite(layers["prediction"]).any()]
    shown = [panel for panel in panels if panel[0] not in unknown]
    figure, axes = _layout(len(views) + len(shown), shape, is_tall)
    for panel, (title, colours) in zip(axes, views.items(), strict=False):
        _draw(panel, grid, colours, title)
    for panel, (name, title, ramp, norm, label) in zip(axes[len(views) :], shown, strict=True):
        image = _draw(panel, grid, layers[name], title, cmap=ramp, norm=norm)
        placing: dict[str, Any] = {"location": "bottom", "pad": 0.02} if is_tall else {"shrink": 0.85}
        ends = "neither" if name not in LAYERS else "max" if name == "novelty" else "both"
        bar = figure.colorbar(image, ax=panel, label=label, extend=ends, **placing)
        if isinstance(norm, BoundaryNorm):
            middles = np.convolve(norm.boundaries, [0.5, 0.5], "valid")
            bar.set_ticks(
                middles.tolist(), labels=[fill(words, 9) for words in WORDS], size="x-small" if is_tall else None
            )
            bar.minorticks_off()
        if isinstance(norm, LogNorm):
            bar.locator, bar.formatter = LogLocator(subs=(1, 2, 3, 5)), StrMethodFormatter("{x:g}")
            bar.minorticks_off()
        if name != "novelty" and novel.any():
            # A novel pixel's prediction means little, but its width is worth seeing.
            _draw(panel, grid, _hatching(novel, greyed=name != "half_width"), title)
    if novel.any():
        key = Patch(
            facecolor=_GREY,
            edgecolor=_STRIPE,
            hatch="////",
            label="Novel: unlike the training spectra, so no interval holds",
        )
        figure.legend(handles=[key], loc="outside lower center", frameon=False)
    if unknown:
        lacks = "no intervals and no novelty" if "half_width" in unknown else "no novelty"
        figure.supxlabel(f"This model has {lacks}, so clouds and roofs go unmarked.", size="medium")
    figure.suptitle(literal(str(description.provenance["title"])))
    return figure


def _layout(count: int, shape: float, is_tall: bool) -> tuple[Figure, Any]:
    """`shape` is a panel's height over its width."""
    if is_tall:
        return new_figure(1, count, (max(3 * count, 7), 2.9 * shape + 1.4))
    rows = math.ceil(count / 3)
    columns = math.ceil(count / rows)
    figure, axes = new_figure(rows, columns, (5 * columns, 4 * shape * rows + 1))
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def _width_scale(widths: np.ndarray, flags: np.ndarray) -> Normalize:
    """Reaches the widths of novel pixels. If those are far wider, a log scale keeps the ordinary ones apart."""
    low, high = usual_range(widths, flags) or (0, 1)
    novel = widths[np.isfinite(widths) & (flags & int(Flag.NOVEL_SPECTRUM) > 0)]
    widest = min(float(np.percentile(novel, 75)), 10 * high) if novel.size else high
    if widest - low < 1e-3 * widest:
        # One width for all pixels: a scale between them would show only rounding.
        return Normalize(0, 2 * widest)
    return LogNorm(low, widest) if low > 0 and widest > 1.5 * high else Normalize(low, max(high, widest))


def _hatching(novel: np.ndarray, *, greyed: bool) -> np.ndarray:
    """An RGBA overlay, whose stripes are as fine for a small scene as for a large one."""
    zoom = -(-_PANEL_DOTS // max(novel.shape))
    covered = novel.repeat(zoom, axis=0).repeat(zoom, axis=1)
    rows, columns = np.ogrid[: covered.shape[0], : covered.shape[1]]
    on_stripe = (rows + columns) / max(covered.shape) * 70 % 1 < 0.3
    palette = np.array([(0, 0, 0, 0), to_rgba(_GREY, float(greyed)), to_rgba(_STRIPE)], np.float32)
    return palette[covered * (1 + on_stripe)]


def _colour_bands(bands: Bands) -> tuple[list[int], str]:
    good = np.flatnonzero(bands.good)
    distances = np.abs(bands.positions[good] - _RED_GREEN_BLUE_NM[:, None])
    if bands.wavelengths is not None and distances.min(axis=1).max() < 40:
        return good[distances.argmin(axis=1)].tolist(), "True colour"
    return good[(np.array([0.7, 0.2, 0.1]) * good.size).astype(int)].tolist(), "False colour"


def _stretched(colours: np.ndarray) -> np.ndarray:
    """One stretch for all three channels keeps the hues true."""
    valid = np.isfinite(colours).all(axis=0)
    white = np.percentile(colours[:, valid], 93) * 1.5 if valid.any() else 1
    channels = np.clip(np.nan_to_num(colours) / max(white, 1e-9), 0, 1) ** 0.7
    return np.dstack([*channels, valid])


def _draw(panel: Any, grid: Grid, values: np.ndarray, title: str, **colouring: Any) -> Any:
    rows, columns = grid.shape
    image = panel.imshow(values, extent=(0, columns, rows, 0), interpolation="nearest", **colouring)
    west, south, east, north = grid.bounds
    if grid.is_placed:
        image.set_transform(Affine2D(np.array(grid.transform).reshape(3, 3)) + panel.transData)
        panel.set(xlim=(west, east), ylim=(south, north))
    panel.set(xticks=[], yticks=[], title=title, facecolor="#e8e8e8")
    panel.spines[:].set_visible(False)
    return image
