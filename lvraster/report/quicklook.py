"""One picture of a map: true colour, prediction, half-width and novelty."""

from typing import Any

import dask
import numpy as np
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from lvraster.mapping.predict import LazyMaps
from lvraster.report.drawing import as_png, literal, new_figure
from lvraster.scenes.cube import Cube
from lvraster.scenes.grid import Grid
from lvraster.scenes.survey import Scheduler
from lvraster.spectra.bands import Bands
from lvraster.writers.staging import Description
from lvraster.writers.statistics import usual_range

_RED_GREEN_BLUE_NM = np.array([640.0, 550.0, 470.0])


def quicklook_pngs(maps: LazyMaps, cube: Cube, scheduler: Scheduler) -> list[bytes]:
    return [as_png(figure) for figure in quicklooks(maps, cube, scheduler)]


def quicklooks(maps: LazyMaps, cube: Cube, scheduler: Scheduler) -> list[Figure]:
    indices, colour_title = _colour_bands(cube.bands)
    colours, values = dask.compute(cube.values[indices], maps.values, scheduler=scheduler)
    return [
        _figure(layers, description, maps.grid, _stretched(colours), colour_title)
        for layers, description in zip(values, maps.descriptions, strict=True)
    ]


def _figure(values: np.ndarray, description: Description, grid: Grid, colours: np.ndarray, colour_title: str) -> Figure:
    layers, flags = (
        dict(zip(description.layers, values[:-1], strict=True)),
        np.nan_to_num(values[-1]).astype(np.uint8),
    )
    west, south, east, north = grid.bounds
    shape = float(np.clip((north - south) / (east - west), 0.3, 3))
    is_tall = shape > 1.6
    figure, axes = new_figure(1, 4, (12, 2.9 * shape + 1.4)) if is_tall else new_figure(2, 2, (10, 8 * shape + 1))
    _draw(axes[0], grid, colours, colour_title)
    unit = literal(description.layers["prediction"].get("units", ""))
    interval = f"{float(description.provenance['level']) * 100:g} % interval"
    panels = (
        ("prediction", "Prediction", "viridis", unit),
        ("half_width", f"Half-width of the {interval}", "magma", unit),
        ("novelty", "Novelty", "RdYlBu_r", "above 1, no interval holds"),
    )
    for panel, (name, title, ramp, label) in zip(axes[1:], panels, strict=True):
        values = layers[name]
        norm = TwoSlopeNorm(1, 0, 3) if name == "novelty" else Normalize(*usual_range(values, flags) or (0, 1))
        image = _draw(panel, grid, values, title, cmap=ramp, norm=norm)
        placing: dict[str, Any] = {"location": "bottom", "pad": 0.02} if is_tall else {"shrink": 0.85}
        figure.colorbar(image, ax=panel, label=label, extend="max" if name == "novelty" else "both", **placing)
    figure.suptitle(literal(str(description.provenance["title"])))
    return figure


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
