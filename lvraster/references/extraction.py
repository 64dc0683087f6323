"""Spectra at field references, from one scene or several."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.atomic import PathLike
from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.options import pick, refuse_unknown
from lvraster.references.field_plots import is_plot_file, read_plots, sample_plots
from lvraster.references.reference_raster import sample_reference
from lvraster.references.samples import Samples
from lvraster.scenes.grid import crs_name, is_geographic, parse_crs, reproject_points
from lvraster.scenes.scene import Scene
from lvraster.sensors.opening import SceneOptions, read_scene
from lvraster.spectra.matching import covered_bands, match_bands
from lvraster.spectra.reflectance_scale import brightness, scale_mismatch
from lvraster.tables.reading import TableOptions
from lvraster.tables.table import PLOT_GROUP, Columns, Table, add_column


def extract(
    scenes: PathLike | Iterable[PathLike],
    reference: PathLike,
    *,
    target: str | None = None,
    pixels: bool = False,
    layer: str | None = None,
    xy: str | None = None,
    reference_crs: Any = None,
    max_samples: int = 5000,
    random_state: int = 0,
    **options: Any,
) -> Table:
    """The spectra at plots, or at a sample of a reference raster's pixels.

    Plots that lie outside every scene, or on no data, are listed in a warning. Where several rows come from
    one plot, the column ``plot_group`` ties them together.

    Parameters
    ----------
    scenes : path or sequence of paths
        Later scenes are resampled to the first one's bands if they differ.
    reference : path
        Points or polygons in any CRS, a table with coordinates, or a raster.
    target : str, optional
        For a raster: the band with this description, or the name to give its only band.
    pixels : bool
        One row for each pixel of a polygon, instead of its mean spectrum.
    layer, xy, reference_crs : optional
        A vector file's layer; a table's coordinate columns as "X,Y"; the reference's CRS.
    max_samples, random_state : int
        How many pixels to draw from a reference raster, and the seed.
    **options
        Those of `open_scene`, and for a table of plots, of `read_table`.
    """
    refuse_unknown(options, SceneOptions, TableOptions)
    scene_options, table_options = pick(SceneOptions, options), pick(TableOptions, options)
    paths = [scenes] if isinstance(scenes, str | os.PathLike) else scenes
    opened = [read_scene(path, scene_options) for path in paths]
    require(opened, "No scene was given.")
    reference, crs = Path(reference), reference_crs and parse_crs(reference_crs)
    require(reference.exists(), f"The reference {reference} does not exist. Check the path.")
    if is_plot_file(reference):
        plots = read_plots(reference, layer, xy, crs, table_options)
        if plots.crs is None or not all(scene.grid.crs for scene in opened):
            warn("The plots or the scene have no CRS; they are taken to share one. See --reference-crs and --crs.")
        parts = [sample_plots(scene, plots, each_pixel=pixels) for scene in opened]
        _report_lost_plots(parts, opened[0], plots.attributes, len(plots.shapes), reference)
    else:
        require(max_samples > 0, f"The number of samples is {max_samples}, but must be positive.")
        rng, share = np.random.default_rng(random_state), -(-max_samples // len(opened))
        parts = [sample_reference(scene, reference, target, crs, share, rng) for scene in opened]
        require(
            any(part.plots.size for part in parts),
            f"{reference} has no value on any pixel with data. Check that it overlaps the scene, and its CRS.",
        )
    return _joined(opened, parts, reference)


def _report_lost_plots(parts: list[Samples], scene: Scene, attributes: Columns, count: int, path: Path) -> None:
    found = np.concatenate([part.plots for part in parts])
    reached = np.concatenate([part.reached for part in parts])
    if not reached.size:
        bounds = ", ".join(f"{edge:.8g}" for edge in scene.grid.bounds)
        raise LVRasterError(
            f"None of the {count} plots in {path} lies in the scene, which spans {bounds} in "
            f"{crs_name(scene.grid.crs)}. Check the files, and name the plots' CRS with --reference-crs."
        )
    require(found.size, f"Every plot of {path} that lies in the scene is on no data or masked. Check files and masks.")
    id_name = r"(plot|site|sample|point)?[ _]?(id|name|code)?"
    labels = next((cells for name, cells in attributes.items() if re.fullmatch(id_name, name.lower())), None)
    lost = {
        "lie outside the scene or have no position": np.setdiff1d(np.arange(count), reached),
        "lie on no data or masked pixels": np.setdiff1d(reached, found),
    }
    for reason, plots in lost.items():
        if plots.size:
            listed = [labels[plot] if labels and labels[plot] else f"#{plot + 1}" for plot in plots]
            warn(f"{plots.size} of {count} plots {reason}, and are left out: {brief_list(listed, 50)}.")


def _joined(scenes: list[Scene], parts: list[Samples], reference: Path) -> Table:
    """One table, on the bands that all scenes can supply and in the first scene's CRS."""
    files = (*(file for scene in scenes for file in scene.files), reference)
    used = [(scene, part) for scene, part in zip(scenes, parts, strict=True) if part.plots.size]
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
    columns = {name: [cell for _, part in used for cell in part.columns[name]] for name in used[0][1].columns}
    points = np.hstack([reproject_points(part.x, part.y, scene.grid.crs, first.grid.crs) for scene, part in used])
    axes = ("scene_lon", "scene_lat") if is_geographic(first.grid.crs) else ("scene_x", "scene_y")
    add_column(columns, "scene", [Path(scene.name).name for scene, part in used for _ in part.plots])
    for name, axis in zip(axes, points, strict=True):
        add_column(columns, name, [f"{value:.12g}" for value in axis])
    plots = np.concatenate([part.plots for _, part in used])
    if np.unique(plots).size < plots.size:
        add_column(columns, PLOT_GROUP, [str(plot + 1) for plot in plots])
    return Table(np.vstack(spectra), bands, columns, files, tuple(f"#{plot + 1}" for plot in plots), first.grid.crs)
