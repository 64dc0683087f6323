"""Spectra at field references, from one scene or several."""

import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import LVRasterError, require, warn
from lvraster.model.model import Model, as_model
from lvraster.options import pick, refuse_unknown, warn_unused
from lvraster.references.field_plots import are_plots, radii_of, read_plots
from lvraster.references.losses import report_losses
from lvraster.references.plot_pixels import sample_plots
from lvraster.references.reference_raster import sample_reference
from lvraster.references.sources import Samples, open_sources
from lvraster.scenes.cube import Cube
from lvraster.scenes.grid import is_geographic, parse_crs, reproject_points
from lvraster.scenes.metres import pixel_metres
from lvraster.scenes.scene import Scene
from lvraster.scenes.survey import survey
from lvraster.scenes.vectors import Features
from lvraster.scenes.window import MovingWindow
from lvraster.sensors.opening import SceneOptions
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import covered_bands, match_bands
from lvraster.spectra.offsets import MULTISPECTRAL_BANDS, darkest, is_lifted
from lvraster.spectra.reflectance_scale import brightness, scale_mismatch
from lvraster.storage.remote import local_copy
from lvraster.tables.reading import TableOptions, files_among, is_frame
from lvraster.tables.table import PLOT_GROUP, PLOT_SIDE, Columns, Table, add_column, has_column

_RASTER_SAMPLES = 5000
_ADDED_COLUMNS = ("scene", "scene_x", "scene_y", "scene_lon", "scene_lat", "pixels", PLOT_SIDE)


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
    model: Any = None,
    **options: Any,
) -> Table:
    """The spectra at plots, or at a sample of a reference raster's pixels.

    Plots that lie outside every scene or on no data, wholly or in part, are listed in a warning. The column
    ``pixels`` says how many a mean rests on, and ``plot_side_m`` how large the plot is. Where several rows come
    from one plot, ``plot_group`` ties them together.

    Parameters
    ----------
    scenes : path or DataArray, or a sequence of them
        Later scenes are resampled to the first one's bands if they differ.
    reference : path or data frame
        Points or polygons in any CRS, a table with coordinates, or a raster.
    target : str, optional
        For a raster: the band with this description, or the name to give its only band. For ``radius="auto"``: the
        measured column.
    pixels : bool
        One row for each pixel of a polygon or circle, instead of its mean spectrum.
    radius : float or str, optional
        Take a circle around each point: its radius in metres, or the column that holds it. "auto" chooses one by
        cross-validation, or none.
    layer, xy, reference_crs : optional
        A vector file's layer; a table's coordinate columns as "X,Y"; the reference's CRS.
    max_samples, random_state : int
        How many pixels to draw from a reference raster (5000), and the seed.
    model : optional
        With no `radius`, points then get circles as large as this model's plots.
    **options
        Those of `open_scene` and, for the plots, of `read_table`, such as `join` and `on`.
    """
    refuse_unknown(options, SceneOptions, TableOptions)
    table_options, crs = pick(TableOptions, options), reference_crs and parse_crs(reference_crs)
    opened, reference = open_sources(scenes, pick(SceneOptions, options)), _checked(local_copy(reference))
    files = (*(file for scene in opened for file in scene.files), *files_among(reference, table_options.join))
    _point_out_maps(opened)
    if not are_plots(reference):
        warn_unused("for a reference raster", pixels=pixels, radius=radius, layer=layer, xy=xy)
        table_options.warn_unused("for a reference raster")
        count = _RASTER_SAMPLES if max_samples is None else max_samples
        require(count > 0, f"The number of samples is {count}, but must be positive.")
        rng, share = np.random.default_rng(random_state), -(-count // len(opened))
        parts = [sample_reference(scene, reference, target, crs, share, rng) for scene in opened]
        require(
            any(part.plots.size for part in parts),
            f"{reference} has no value on any pixel with data. Check that it overlaps the scene, and its CRS.",
        )
        return _table(opened, parts, files, are_means=False, has_sides=False)
    plots = read_plots(reference, layer, xy, crs, table_options)
    if plots.crs is None or not all(scene.grid.crs for scene in opened):
        warn("The plots or the scene have no CRS; they are taken to share one. See --reference-crs and --crs.")
    is_auto = radius == "auto" and not has_column(plots.attributes, "auto")
    warn_unused("for plots", target=None if is_auto else target, max_samples=max_samples)
    table_at = partial(_at_plots, opened, plots, files, each_pixel=pixels)
    if is_auto and not plots.has_polygons:
        require(target and not pixels, "--radius auto needs a --target to judge by, and cannot go with --pixels.")
        # Imported late: scikit-learn loads slowly.
        from lvraster.references.radius import best_of_radii

        return best_of_radii(table_at, str(target), float(np.sqrt(pixel_metres(opened[0].grid).prod())))
    if is_auto:
        warn_unused("for polygons", radius=radius)
    if radius is None and model is not None and not (plots.has_polygons or pixels):
        return table_at(_radius_of_window(as_model(model), opened[0]))
    return table_at(None if is_auto else radius)


def _radius_of_window(model: Model, scene: Scene) -> float | None:
    """So that points are seen as the model's map sees them."""
    side = MovingWindow.on(scene.grid, model.input.plot_size, None).side
    if side:
        warn(f"Each point takes a circle as large as the model's plots, {model.input.plot_size}. See --radius.")
    return side / math.sqrt(math.pi) if side else None


def _at_plots(
    scenes: list[Scene], plots: Features, files: tuple[Path, ...], radius: float | str | None, *, each_pixel: bool
) -> Table:
    radii = radii_of(plots, radius)
    parts = [sample_plots(scene, plots, radii, each_pixel=each_pixel) for scene in scenes]
    report_losses(plots, scenes, parts)
    are_areas = any(part.sizes.max() > 1 for part in parts) or radii.any() or plots.has_polygons
    if not are_areas:
        warn_unused("for points without --radius", pixels=each_pixel)
    # A radius of 0 is written down too, so that it can replace a model's plot size.
    has_sides = (plots.has_polygons or radius is not None) and not each_pixel
    return _table(scenes, parts, files, are_means=bool(are_areas) and not each_pixel, has_sides=has_sides)


def _table(
    scenes: list[Scene], parts: list[Samples], files: tuple[Path, ...], *, are_means: bool, has_sides: bool
) -> Table:
    used = [(scene, part) for scene, part in zip(scenes, parts, strict=True) if part.plots.size]
    places = tuple(f"#{plot + 1}" for _, part in used for plot in part.plots)
    return Table(
        *_on_common_bands(used), _columns(used, are_means, has_sides), files, places, used[0][0].grid.crs, tuple(scenes)
    )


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


def _point_out_unlike_offsets(scenes: list[Scene]) -> None:
    """Sentinel-2's numbers gained an offset in 2022, so a stack of years may hold both kinds."""
    if len(scenes) > 1 and scenes[0].bands.good.sum() <= MULTISPECTRAL_BANDS:
        darks = {scene.name: darkest(survey(Cube.of(scene), None).sample[scene.bands.good]) for scene in scenes}
        known = sorted((dark, name) for name, dark in darks.items() if dark is not None)
        if known and is_lifted(known[-1][0], known[0][0]):
            warn(
                f"Nothing in {Path(known[-1][1]).name} is darker than {known[-1][0]:.2f} in reflectance, unlike in "
                f"{Path(known[0][1]).name}, so its numbers may carry an offset. If so, declare it in the file, as its "
                "bands' offset or with `rio edit-info FILE --tag BOA_ADD_OFFSET=-1000`."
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
    _point_out_unlike_offsets([scene for scene, _ in used])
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


def _columns(used: list[tuple[Scene, Samples]], are_means: bool, has_sides: bool) -> Columns:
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
    if are_means:
        add_column(columns, "pixels", [str(count) for _, part in used for count in part.pixels])
    if has_sides:
        sides = np.concatenate([part.sides[part.plots] for _, part in used])
        add_column(columns, PLOT_SIDE, [f"{side:.4g}" for side in sides])
    return columns
