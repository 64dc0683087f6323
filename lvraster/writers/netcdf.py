"""NetCDF that follows the CF conventions, and from which GDAL recovers the grid."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pyproj

from lvraster.model.prediction import flag_attributes
from lvraster.scenes.georeference import GRID_MAPPING, axes, format_transform
from lvraster.scenes.grid import Grid, is_geographic, parse_crs, reproject_points
from lvraster.writers.staging import StagedMap

_LONGITUDE = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
_LATITUDE = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}


class _DeferredFailure(io.FileIO):
    """Holds back a failed write until HDF5 has closed the file. HDF5 cannot recover from one, and may crash."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        unwritten = memoryview(content).cast("B")
        size = unwritten.nbytes
        with self._deferring():
            while unwritten and not self.failure:
                unwritten = unwritten[super().write(unwritten) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error


def write_netcdf(staged: StagedMap, path: Path, *, compress: bool) -> None:
    with _DeferredFailure(path, "w+") as stream:
        try:
            with h5netcdf.File(stream, "w") as file:
                _fill(file, staged, compress)
        finally:
            if stream.failure:
                raise stream.failure


def _fill(file: h5netcdf.File, staged: StagedMap, compress: bool) -> None:
    grid = staged.grid
    file.dimensions = {"y": grid.shape[0], "x": grid.shape[1]}
    history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by lvraster"
    _describe(file, staged.provenance | {"Conventions": "CF-1.9", "history": history})
    _describe(file.create_variable(GRID_MAPPING, (), "i4"), _grid_mapping(grid))
    storage: dict[str, Any] = {"chunks": (next(staged.strips())[0].stop, grid.shape[1])}
    storage |= {"compression": "gzip", "compression_opts": 1, "shuffle": True} if compress else {}
    links = {"grid_mapping": GRID_MAPPING}
    # CF has no rotated axes, and GDAL would take plain ones over the true transform.
    cell_coordinates = _cell_coordinates(grid) if grid.is_rotated and grid.crs else {}
    if cell_coordinates:
        links["coordinates"] = " ".join(cell_coordinates)
        for name, attributes in cell_coordinates.items():
            _describe(file.create_variable(name, ("y", "x"), "f8", **storage), attributes)
    elif grid.is_placed and not grid.is_rotated:
        for name, attributes in _axis_attributes(grid).items():
            _describe(file.create_variable(name, (name,), data=axes(grid)[name]), attributes | {"axis": name.upper()})
    for name, attributes in staged.layers.items():
        others = [other for other in (*staged.layers, "flags") if other != name]
        ancillary = {"ancillary_variables": " ".join(others)} if name == "prediction" else {}
        variable = file.create_variable(name, ("y", "x"), "f4", fillvalue=np.float32(np.nan), **storage)
        _describe(variable, attributes | links | ancillary)
    _describe(file.create_variable("flags", ("y", "x"), "u1", **storage), flag_attributes() | links)
    for strip in staged.strips():
        block = dict(zip((*staged.layers, "flags"), staged.read(*strip), strict=True))
        if cell_coordinates:
            x, y = grid.centres(*strip)
            lon, lat = reproject_points(x, y, grid.crs, parse_crs(4326))
            block |= {name: {"lon": lon, "lat": lat, "xc": x, "yc": y}[name] for name in cell_coordinates}
        for name, values in block.items():
            file[name][strip] = values


def _cell_coordinates(grid: Grid) -> dict[str, dict[str, str]]:
    degrees = {"lat": _LATITUDE, "lon": _LONGITUDE}
    if is_geographic(grid.crs):
        return degrees
    return degrees | {f"{name}c": attributes for name, attributes in _axis_attributes(grid).items()}


def _describe(item: Any, attributes: dict[str, Any]) -> None:
    for key, value in attributes.items():
        # Bytes become classic character attributes, which every NetCDF reader knows.
        item.attrs[key] = np.bytes_(value.encode()) if isinstance(value, str) and value.isascii() else value


def _grid_mapping(grid: Grid) -> dict[str, Any]:
    attributes: dict[str, Any] = {"GeoTransform": format_transform(grid.transform)}
    if grid.crs:
        with warnings.catch_warnings(action="ignore"):
            # pyproj warns of parameters that CF lacks, but the WKT keeps them.
            attributes |= pyproj.CRS(grid.crs).to_cf() | {"crs_wkt": grid.crs, "spatial_ref": grid.crs}
    return attributes


def _axis_attributes(grid: Grid) -> dict[str, dict[str, str]]:
    if is_geographic(grid.crs):
        return {"x": _LONGITUDE, "y": _LATITUDE}
    metres = pyproj.CRS(grid.crs).axis_info[0].unit_conversion_factor if grid.crs else 1
    unit = "m" if metres == 1 else "US_survey_foot" if abs(metres - 1200 / 3937) < 1e-12 else f"{metres} m"
    return {name: {"standard_name": f"projection_{name}_coordinate", "long_name": name, "units": unit} for name in "xy"}
