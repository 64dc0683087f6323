"""A table of zones, as CSV or with their polygons."""

import warnings
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from lvraster.errors import require, warn
from lvraster.files.publishing import publishing
from lvraster.scenes.grid import crs_name, parse_crs
from lvraster.scenes.shapes import reproject_shapes
from lvraster.writers.csv_files import write_cells

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON"}


def require_zones_name(path: Path) -> None:
    require(path.suffix.lower() in (".csv", *_DRIVERS), f"The output {path} must end in .csv, .gpkg or .geojson.")


def write_zones(table: pd.DataFrame, shapes: np.ndarray, crs: str | None, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_cells({name: ["" if pd.isna(cell) else str(cell) for cell in table[name].array] for name in table}, path)
    else:
        _write_vector(table, shapes, crs, path)


def _write_vector(table: pd.DataFrame, shapes: np.ndarray, crs: str | None, path: Path) -> None:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    driver = _DRIVERS[path.suffix.lower()]
    if driver == "GeoJSON" and crs and not str(crs_name(crs)).startswith("EPSG:"):
        # GeoJSON can name a CRS only by its code.
        shapes, crs = reproject_shapes(shapes, crs, parse_crs(4326)), parse_crs(4326)
    kinds = {shape.geom_type for shape in shapes if shape is not None}
    kind = "Polygon" if kinds == {"Polygon"} else "MultiPolygon" if kinds <= {"Polygon", "MultiPolygon"} else "Unknown"
    table = _apart_in_any_case(table) if driver == "GPKG" else table
    # An attribute with the name of a GeoPackage's own column would be taken for it.
    names = {name.lower() for name in table}
    own = {key: name + "_" * (name in names) for key, name in (("FID", "fid"), ("GEOMETRY_NAME", "geom"))}
    with publishing([path]) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            pyogrio.raw.write(
                folder / path.name,
                shapely.to_wkb(shapes),
                [_values(table[name]) for name in table],
                list(table),
                field_mask=[table[name].isna().to_numpy() for name in table],
                driver=driver,
                geometry_type=kind,
                promote_to_multi=kind == "MultiPolygon",
                crs=crs and crs_name(crs),
                # Older releases of QGIS warn of later versions.
                dataset_options={"VERSION": "1.2"} if driver == "GPKG" else None,
                layer_options=own if driver == "GPKG" else {"SIGNIFICANT_FIGURES": 17},
            )
        except (DataLayerError, DataSourceError) as error:
            raise OSError(str(error)) from error


def _apart_in_any_case(table: pd.DataFrame) -> pd.DataFrame:
    """The table with names that differ in more than letter case, which a GeoPackage ignores."""
    names: list[str] = []
    for name in map(str, table):
        candidates = (f"{name}_{number}" for number in count(2))
        taken = {other.lower() for other in (*names, *map(str, table))}
        is_twin = name.lower() in map(str.lower, names)
        names.append(next(free for free in candidates if free.lower() not in taken) if is_twin else name)
        if is_twin:
            warn(
                f"A GeoPackage cannot tell {name} from its namesake in other letters, so it is written as {names[-1]}."
            )
    return table.set_axis(names, axis="columns")


def _values(column: pd.Series) -> np.ndarray:
    plain = getattr(column.dtype, "numpy_dtype", None)
    return column.to_numpy(plain, na_value=0) if plain else column.to_numpy()
