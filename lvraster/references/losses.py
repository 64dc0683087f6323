"""Telling the user which plots were lost, wholly or in part, and the likely cause."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import shapely

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.references.sources import Samples
from lvraster.scenes.grid import crs_name, parse_crs
from lvraster.scenes.scene import Scene
from lvraster.scenes.vectors import Features
from lvraster.tables.table import ids_of


def report_losses(plots: Features, scenes: Sequence[Scene], parts: Sequence[Samples]) -> None:
    count = plots.shapes.size
    ids = ids_of(plots.attributes, [f"#{plot + 1}" for plot in range(count)])
    used = [np.bincount(part.plots, part.pixels, count).astype(int) for part in parts]
    is_found, is_reached = np.any(used, axis=0), np.any([part.sizes for part in parts], axis=0)
    has_place = shapely.get_num_coordinates(plots.shapes) > 0
    require(has_place.any(), f"None of the {count} plots has a position. Check that their coordinates are numbers.")
    cause = _likely_cause(plots.shapes[has_place & ~is_reached], plots.crs, scenes)
    if not is_reached.any():
        grid = scenes[0].grid
        bounds = ", ".join(f"{edge:.8g}" for edge in grid.bounds)
        raise LVRasterError(
            f"None of the {count} plots lies in the scene, which spans {bounds} in {crs_name(grid.crs)}."
            + (cause or " Check the files, and name the plots' CRS with --reference-crs.")
        )
    require(is_found.any(), "Every plot that lies in the scene is on no data or masked. Check the files and masks.")
    for reason, is_lost, advice in (
        ("have no position", ~has_place, ""),
        ("lie outside the scene", has_place & ~is_reached, cause),
        ("lie on no data or masked pixels", is_reached & ~is_found, ""),
    ):
        if lost := [ids[plot] for plot in np.flatnonzero(is_lost)]:
            warn(f"{len(lost)} of {count} plots {reason}, and are left out: {brief_list(lost, 50)}.{advice}")
    for scene, part, pixels in zip(scenes, parts, used, strict=True):
        partial = sorted(np.flatnonzero((pixels > 0) & (pixels < part.sizes)), key=lambda p: pixels[p] / part.sizes[p])
        if listed := [f"{ids[plot]} ({pixels[plot]} of {part.sizes[plot]} pixels)" for plot in partial]:
            warn(
                f"{len(listed)} of {count} plots lie partly outside {Path(scene.name).name}, or on no data or masked "
                f"pixels. Only the rest of each is used: {brief_list(listed, 20)}."
            )


def _likely_cause(shapes: np.ndarray, crs: str | None, scenes: Sequence[Scene]) -> str:
    """Try the usual slips on plots that lie outside, and name the one that brings most of them in."""
    if not shapes.size:
        return ""
    degrees, own = parse_crs(4326), crs_name(scenes[0].grid.crs)
    swap = "Latitude and longitude (or y and x) seem to be swapped. Put x or longitude first, as with --xy X,Y"
    slips: list[tuple[Callable[[np.ndarray], np.ndarray], str | None, str]] = [
        (np.fliplr, crs, swap),
        (lambda points: points * (-1, 1), crs, "Longitudes seem to have the wrong sign. Make western ones negative"),
        (lambda points: points * (1, -1), crs, "Latitudes seem to have the wrong sign. Make southern ones negative"),
        (np.asarray, degrees, "They seem to be in degrees. Pass --reference-crs EPSG:4326"),
        (np.fliplr, degrees, f"{swap}, and pass --reference-crs EPSG:4326"),
        (np.asarray, None, f"They seem to be in the scene's CRS. Pass --reference-crs {own}"),
    ]
    # A polygon may touch the scene without holding a pixel of it.
    shapes = shapes[~_lie_in(scenes, shapes, crs)]
    found = {advice: _lie_in(scenes, shapely.transform(shapes, move), other).sum() for move, other, advice in slips}
    best = max(found, key=found.__getitem__)
    # Near the equator, or the meridian, a few may fall inside by chance.
    return f" {best}: then {found[best]} of them lie in the scene." if found[best] > shapes.size / 10 else ""


def _lie_in(scenes: Sequence[Scene], shapes: np.ndarray, crs: str | None) -> np.ndarray:
    """Which of the shapes have a point in some scene."""
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    inside = np.any([scene.grid.pixels_at(points[:, 0], points[:, 1], crs)[0] >= 0 for scene in scenes], axis=0)
    return np.isin(np.arange(shapes.size), owners[inside])
