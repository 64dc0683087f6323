"""Spectra at field references, from one scene or several."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import LVRasterError, require, warn
from lvraster.options import pick, refuse_unknown, warn_unused
from lvraster.references.field_plots import are_plots, radii_of, read_plots
from lvraster.references.losses import report_losses
from lvraster.references.plot_pixels import sample_plots
from lvraster.references.reference_raster import sample_reference
from lvraster.references.samples import Samples
from lvraster.references.sources import open_sources
from lvraster.scenes.grid import is_geographic, parse_crs, reproject_points
from lvraster.scenes.scene import Scene
from lvraster.sensors.opening import SceneOptions
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import covered_bands, match_bands
from lvraster.spectra.reflectance_scale import brightness, scale_mismatch
from lvraster.tables.reading import TableOptions, files_among, is_frame
from lvraster.tables.table import PLOT_GROUP, Columns, Table, add_column

_RASTER_SAMPLES = 5000
_ADDED_COLUMNS = ("scene", "scene_x", "scene_y", "scene_lon", "scene_lat", "pixels")


def extract(
    scenes: Any,
    reference: Any,
    *,
    target: str | None = None,
    pixels: bool = False,
    radius: float | str | None = None,
    layer: str | None = None,
    xy: str | None = None,
    reference_crs: Any = None,
    max_samples: int | None = None,
    random_state: int = 0,
    **options: Any,
) -> Table:
    """The spectra at plots, or at a sample of a reference raster's pixels.

    Plots that lie outside every scene or on no data, wholly or in part, are listed in a warning. The column
    ``pixels`` says how many a mean rests on. Where several rows come from one plot, ``plot_group`` ties them together.

    Parameters
    ----------
    scenes : path or DataArray, or a sequence of them
        Later scenes are resampled to the first one's bands if they differ.
    reference : path or data frame
        Points or polygons in any CRS, a table with coordinates, or a raster.
    target : str, optional
        For a raster: the band with this description, or the name to give its only band.
    pixels : bool
        One row for each pixel of a polygon or circle, instead of its mean spectrum.
    radius : float or str, optional
        Take a circle around each point: its radius in metres, or the column that holds it.
    layer, xy, reference_crs : optional
        A vector file's layer; a table's coordinate columns as "X,Y"; the reference's CRS.
    max_samples, random_state : int
        How many pixels to draw from a reference raster (5000), and the seed.
    **options
        Those of `open_scene` and, for the plots, of `read_table`, such as `join` and `on`.
    """
    refuse_unknown(options, SceneOptions, TableOptions)
    table_options, crs = pick(TableOptions, options), reference_crs and parse_crs(reference_crs)
    opened, reference = open_sources(scenes, pick(SceneOptions, options)), _checked(reference)
    if are_plots(reference):
        warn_unused("for plots", target=target, max_samples=max_samples)
        plots = read_plots(reference, layer, xy, crs, table_options)
        if plots.crs is None or not all(scene.grid.crs for scene in opened):
            warn("The plots or the scene have no CRS; they are taken to share one. See --reference-crs and --crs.")
        radii = radii_of(plots, radius)
        parts = [sample_plots(scene, plots, radii, each_pixel=pixels) for scene in opened]
        report_losses(plots, opened, parts)
        are_areas = any(part.sizes.max() > 1 for part in parts) or radii.any() or plots.has_polygons
        if not are_areas:
            warn_unused("for points without --radius", pixels=pixels)
    else:
        warn_unused("for a reference raster", pixels=pixels, radius=radius, layer=layer, xy=xy)
        table_options.warn_unused("for a reference raster")
        count = _RASTER_SAMPLES if max_samples is None else max_samples
        require(count > 0, f"The number of samples is {count}, but must be positive.")
        rng, share, are_areas = np.random.default_rng(random_state), -(-count // len(opened)), False
        parts = [sample_reference(scene, reference, target, crs, share, rng) for scene in opened]
        require(
            any(part.plots.size for part in parts),
            f"{reference} has no value on any pixel with data. Check that it overlaps the scene, and its CRS.",
        )
    _point_out_maps(opened)
    files = (*(file for scene in opened for file in scene.files), *files_among(reference, table_options.join))
    used = [(scene, part) for scene, part in zip(opened, parts, strict=True) if part.plots.size]
    places = tuple(f"#{plot + 1}" for _, part in used for plot in part.plots)
    columns = _columns(used, with_counts=are_areas and not pixels)
    return Table(*_on_common_bands(used), columns, files, places, used[0][0].grid.crs)


def _checked(reference: Any) -> Any:
    if is_frame(reference):
        return reference
    require(
        isinstance(reference, str | os.PathLike),
        f"The reference is a {type(reference).__name__}, but must be a file's path or a data frame of plots.",
    )
    require(Path(reference).exists(), f"The reference {reference} does not exist. Check the path.")
    return Path(reference)


def _point_out_maps(scenes: list[Scene]) -> None:
    for scene in scenes:
        if scene.is_map:
            warn(
                f"{Path(scene.name).name} is one of lvraster's maps, and not reflectance. Its bounds hold for single "
                "pixels and do not average: the mean of lower or upper is no interval for a plot's or a field's mean."
            )


def _on_common_bands(used: list[tuple[Scene, Samples]]) -> tuple[np.ndarray, Bands]:
    """All spectra, on those of the first scene's bands that every scene can supply."""
    supplies = [scene.bands.without_empty(part.spectra) for scene, part in used]
    first, bands = used[0][0], supplies[0]
    for supply in supplies[1:]:
        if supply.wavelengths is not None and bands.wavelengths is not None:
            bands = bands.without(~covered_bands(supply, bands))
        elif len(supply) == len(bands):
            bands = bands.without(~supply.good)
    require(bands.good.any(), "The scenes have no good bands in common. Use scenes of one sensor.")
    spectra = []
    for (scene, part), supply in zip(used, supplies, strict=True):
        if scale_mismatch(brightness(part.spectra), brightness(used[0][1].spectra)):
            raise LVRasterError(
                f"{scene.name} and {first.name} are on different scales. Declare the scale in the file: as the "
                "reflectance scale factor of an ENVI header, or a GeoTIFF's band scale."
            )
        match = match_bands(supply, bands)
        if scene is not first and match.how != "wavelength":
            warn(f"The bands of {scene.name} are matched to those of {first.name} ({match.how}).")
        spectra.append(np.full((part.plots.size, len(bands)), np.nan))
        spectra[-1][:, bands.good] = match.map(part.spectra.T).T
    return np.vstack(spectra), bands


def _columns(used: list[tuple[Scene, Samples]], *, with_counts: bool) -> Columns:
    """The reference's own, and where each spectrum was taken, in the first scene's CRS."""
    own, crs = used[0][1].columns, used[0][0].grid.crs
    # A table that was extracted before has these columns already, from another scene.
    stale = _ADDED_COLUMNS if own.keys() & {"scene_x", "scene_lon"} else ()
    columns: Columns = {}
    for name in own:
        cells = [cell for _, part in used for cell in part.columns[name]]
        add_column(columns, f"earlier_{name}" if name in stale else name, cells)
    add_column(columns, "scene", [Path(scene.name).name for scene, part in used for _ in part.plots])
    points = np.hstack([reproject_points(part.x, part.y, scene.grid.crs, crs) for scene, part in used])
    axes = ("scene_lon", "scene_lat") if is_geographic(crs) else ("scene_x", "scene_y")
    for name, axis in zip(axes, points, strict=True):
        add_column(columns, name, [f"{value:.12g}" for value in axis])
    plots = np.concatenate([part.plots for _, part in used])
    if np.unique(plots).size < plots.size and PLOT_GROUP not in columns:
        columns[PLOT_GROUP] = [str(plot + 1) for plot in plots]
    if with_counts:
        add_column(columns, "pixels", [str(count) for _, part in used for count in part.pixels])
    return columns
