"""Plots as points or polygons, from a vector file, a table or a data frame."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from lvraster.errors import brief_list, require, warn
from lvraster.files import kinds
from lvraster.options import warn_unused
from lvraster.references.coordinates import has_coordinates, plots_own_pair
from lvraster.scenes.grid import parse_crs
from lvraster.scenes.shapes import mended
from lvraster.scenes.vectors import Features, is_vector, read_vector
from lvraster.tables.band_columns import spectrum_among
from lvraster.tables.cells import Cells
from lvraster.tables.numbers import NumberStyle, is_missing
from lvraster.tables.reading import TableOptions, read_attributes, with_joined
from lvraster.tables.table import Columns, has_column, numbers_in

_GEOMETRY_NAMES = ("wkt", "geometry", "geom", "wkt_geom")
_WKT = re.compile(r"\s*(multi)?(point|polygon|linestring)\b", re.I)


def are_plots(reference: Any) -> bool:
    """Whether a reference holds points or polygons, and is no raster."""
    return not isinstance(reference, Path) or reference.suffix.lower() in kinds.TABLES or is_vector(reference)


def read_plots(reference: Any, layer: str | None, xy: str | None, crs: str | None, options: TableOptions) -> Features:
    """`reference` is a path, or a data frame of pandas or GeoPandas."""
    options.warn_unused_by(reference)
    warn_unused("for plots", band_columns=options.band_columns)
    if isinstance(reference, Path) and reference.suffix.lower() not in kinds.TABLES:
        warn_unused("for a file that has geometry", xy=xy)
        plots = _from_vector(reference, layer, options)
        plots = replace(plots, attributes=with_joined(plots.attributes, reference, options), crs=crs or plots.crs)
    else:
        warn_unused("for a table of plots", layer=layer)
        columns = read_attributes(reference, options, _has_places)
        # A GeoDataFrame knows its CRS. Any other frame would offer a column of that name.
        own_crs = hasattr(reference, "to_crs") and reference.crs and parse_crs(reference.crs)
        plots = _from_columns(with_joined(columns, reference, options), xy, crs or own_crs or None)
    require(plots.shapes.size, "The reference holds no plots. Check the file.")
    require(
        not np.any(shapely.get_dimensions(plots.shapes) == 1),
        "The reference holds lines, but plots must be points or polygons. Buffer the lines into polygons.",
    )
    if spectrum := set(spectrum_among([*plots.attributes])):
        warn(f"The plots' own spectra ({len(spectrum)} columns) are left out, so as not to mix with the scene's.")
    attributes = {name: cells for name, cells in plots.attributes.items() if name not in spectrum}
    return replace(plots, shapes=mended(plots.shapes, "plots"), attributes=attributes)


def radii_of(plots: Features, radius: float | str | None) -> np.ndarray:
    """Each plot's radius in metres, from one number or a column. It is 0 for polygons, and where none is given."""
    is_point = shapely.get_dimensions(plots.shapes) == 0
    if radius is None:
        column = next((name for name in plots.attributes if re.match(r"(plot.?)?radius", name.lower())), None)
        if column and is_point.any():
            warn(f"Each point takes one pixel. To average over the plots' circles, pass --radius {column}")
        return np.zeros(is_point.size)
    number = NumberStyle().number_or_nan(str(radius))
    radii = numbers_in(plots.attributes, str(radius)) if np.isnan(number) else np.full(is_point.size, number)
    wrong = radii[(radii < 0) | (radii > 1e5)]
    require(not wrong.size, f"Found a radius of {brief_list(wrong.tolist(), 1)}, but need 0 to 100,000 metres.")
    if not is_point.any():
        warn_unused("for polygons", radius=radius)
    if lacking := np.sum(np.isnan(radii) & is_point):
        warn(f"{lacking} plots have no value in {radius}, and take one pixel each.")
    return np.where(is_point, np.nan_to_num(radii), 0)


def _from_vector(path: Path, layer: str | None, options: TableOptions) -> Features:
    plots = read_vector(
        path, layer, "Name one with --layer.", options.encoding if path.suffix.lower() in (".shp", ".zip") else None
    )
    style = NumberStyle.of((), options.decimal)
    # Numeric fields have no commas, and their points are decimal whatever the text fields use.
    with_commas = {name: cells for name, cells in plots.attributes.items() if any("," in cell for cell in cells)}
    plain = {name: style.normalised(name, cells) for name, cells in with_commas.items()}
    return replace(plots, attributes=plots.attributes | plain)


def _has_places(cells: Cells) -> bool:
    has_geometry = any(has_column(cells.header, name) for name in _GEOMETRY_NAMES)
    return has_geometry or has_coordinates({name: [] for name in cells.header})


def _from_columns(columns: Columns, xy: str | None, crs: str | None) -> Features:
    """Plots placed by a column of well-known text, as GDAL and GeoPandas write it, or else by two coordinates."""
    shaped = (name for name in columns if name.lower() in _GEOMETRY_NAMES and any(map(_WKT.match, columns[name])))
    name = None if xy else next(shaped, None)
    if name is not None and (crs or not has_coordinates(columns) or "polygon" in "".join(columns[name]).lower()):
        shapes = shapely.from_wkt(columns[name], on_invalid="ignore")
        broken = [row + 1 for row, cell in enumerate(columns[name]) if shapes[row] is None and not is_missing(cell)]
        require(not broken, f"Column {name!r} is not well-known text in data row {brief_list(broken)}. Correct it.")
        return Features(shapely.force_2d(shapes), {key: cells for key, cells in columns.items() if key != name}, crs)
    pair = plots_own_pair(columns, xy, crs)
    points = pair.points(columns)
    shapes = shapely.points(points)
    shapes[np.isnan(points).any(axis=1)] = None
    return Features(shapes, columns, pair.crs(crs))
