"""A `Grid` as the coordinates of an xarray object, and back again after any cropping."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from affine import Affine

from lvraster.errors import LVRasterError, require, warn
from lvraster.scenes.grid import Grid, is_geographic, parse_crs

if TYPE_CHECKING:
    import xarray as xr

GRID_MAPPING = "spatial_ref"
_ORIGINAL = "GeoTransform_at_zero"
_MAPPING_KEYS = {"crs_wkt", "spatial_ref", "GeoTransform", "grid_mapping_name"}


def grid_coordinates(grid: Grid, chunks: Any) -> dict[str, Any]:
    """Coordinates as rioxarray has them: `x` and `y`, or on a rotated grid the lazy 2-D `xc` and `yc`."""
    attributes = {"GeoTransform": format_transform(grid.transform)}
    if grid.crs:
        attributes |= {"crs_wkt": grid.crs, "spatial_ref": grid.crs}
    coordinates: dict[str, Any] = {GRID_MAPPING: ((), 0, attributes)}
    if not grid.is_rotated:
        return coordinates | {name: (name, centres, {"axis": name.upper()}) for name, centres in axes(grid).items()}
    rows, columns = (da.arange(side, chunks=(sizes,)) + 0.5 for side, sizes in zip(grid.shape, chunks, strict=True))
    # Slicing leaves a stored transform unchanged. These are sliced along, and so reveal the new origin.
    x, y = grid.to_map(rows[:, None], columns[None])
    origin = {_ORIGINAL: attributes["GeoTransform"]}
    return coordinates | {"xc": (("y", "x"), x, origin), "yc": (("y", "x"), y, origin)}


def axes(grid: Grid) -> dict[str, np.ndarray]:
    """The pixel centres of a grid that is not rotated."""
    t, (rows, columns) = grid.transform, grid.shape
    return {"y": t.f + t.e * (np.arange(rows) + 0.5), "x": t.c + t.a * (np.arange(columns) + 0.5)}


def grid_of(data: "xr.DataArray") -> Grid:
    """The true grid of an array with dimensions y and x, however it was cropped, strided or flipped.

    Coordinates outrank a stored transform, which slicing leaves stale.
    """
    mapping = _grid_mapping(data)
    stored = parse_transform(mapping["GeoTransform"]) if "GeoTransform" in mapping else None
    crs = _crs(mapping, data)
    transform = transform_of_subset(*_pixel_positions(data, stored, crs))
    return Grid((data.sizes["y"], data.sizes["x"]), transform, crs)


def transform_of_subset(base: Affine, rows: np.ndarray, columns: np.ndarray) -> Affine:
    """The transform of a grid whose pixels are centred on these rows and columns of `base`."""
    (top, down), (left, across) = _start_and_step(rows, "y"), _start_and_step(columns, "x")
    return base @ Affine(across, 0, left + (1 - across) / 2, 0, down, top + (1 - down) / 2)


def format_transform(transform: Affine) -> str:
    return " ".join(repr(float(value)) for value in transform.to_gdal())


def parse_transform(numbers: Any) -> Affine:
    return Affine.from_gdal(*map(float, numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers))


def _grid_mapping(data: "xr.DataArray") -> dict[Any, Any]:
    name = data.encoding.get("grid_mapping") or data.attrs.get("grid_mapping")
    if name in data.coords:
        return data.coords[name].attrs
    for coordinate in data.coords.values():
        if _MAPPING_KEYS & coordinate.attrs.keys():
            return coordinate.attrs
    return _left_behind(name, data.encoding.get("source")) if name else {}


def _left_behind(name: str, source: str | None) -> dict[Any, Any]:
    """xarray parts a variable from its grid mapping, unless its file was opened with ``decode_coords="all"``."""
    import xarray as xr

    if source and Path(source).exists():
        with suppress(OSError, LookupError, ValueError), xr.open_dataset(source, decode_cf=False) as dataset:
            # Only coordinates can place the variable now: it may have been cut since.
            return {key: value for key, value in dataset[name].attrs.items() if key != "GeoTransform"}
    warn(f"The cube's CRS is in a variable {name}, which it lacks. Open its file with decode_coords='all'.")
    return {}


def _crs(mapping: dict[Any, Any], data: "xr.DataArray") -> str | None:
    if stated := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return parse_crs(stated)
    if "grid_mapping_name" in mapping:
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        with suppress(CRSError, KeyError):
            return parse_crs(CRS.from_cf(mapping).to_wkt())
    # The second is how GDAL writes a CRS into Zarr.
    stated = data.attrs.get("crs") or data.attrs.get("_CRS", {}).get("wkt")
    return parse_crs(stated) if stated else None


def _pixel_positions(
    data: "xr.DataArray", stored: Affine | None, crs: str | None
) -> tuple[Affine, np.ndarray, np.ndarray]:
    """A transform, and the array's rows and columns as pixel numbers under it."""
    rows, columns = np.arange(data.sizes["y"]), np.arange(data.sizes["x"])
    has_axes = "x" in data.coords and "y" in data.coords
    names = ("lon", "lat") if "xc" not in data.coords and is_geographic(crs) else ("xc", "yc")
    cells = [data[name].transpose("y", "x") for name in names if name in data.coords and data[name].ndim == 2]
    if len(cells) == 2 and stored is None and not has_axes:
        stored = _transform_of_cells(*cells)
    if stored is not None and (stored.b or stored.d or not has_axes):
        if len(cells) == 2 and not _was_replaced(stored, cells[0].attrs):
            x, y = cells
            columns = (~stored @ (x[0].values, y[0].values))[0] - 0.5
            rows = (~stored @ (x[:, 0].values, y[:, 0].values))[1] - 0.5
        elif has_axes and all(data[dim].dtype.kind == "i" for dim in "yx"):
            rows, columns = data["y"].values, data["x"].values
        return stored, rows, columns
    if not has_axes:
        return Affine.identity(), rows, columns
    if stored is None:
        return Affine.identity(), data["y"].values.astype(float) - 0.5, data["x"].values.astype(float) - 0.5
    return stored, _along(data["y"].values, stored.f, stored.e), _along(data["x"].values, stored.c, stored.a)


def _along(centres: np.ndarray, edge: float, size: float) -> np.ndarray:
    """Pixel numbers. They are whole if only the rounding of float32 coordinates says otherwise."""
    numbers = (centres.astype(float) - edge) / size - 0.5
    rounding = np.spacing(np.abs(centres)) / abs(size) if centres.dtype == np.float32 else 0
    return np.round(numbers) if np.all(np.abs(numbers - np.round(numbers)) <= rounding) else numbers


def _transform_of_cells(x: "xr.DataArray", y: "xr.DataArray") -> Affine | None:
    """The transform that the coordinates of each cell give, if they form a regular grid."""
    if _ORIGINAL in x.attrs:
        return parse_transform(x.attrs[_ORIGINAL])
    if min(x.shape) < 2:
        return None
    rows, columns = (np.array([0, side // 2, side - 1]) for side in x.shape)
    points = np.column_stack([axis[rows, columns].values.ravel() for axis in (x, y)]).astype(float)
    pixels = np.array([(column + 0.5, row + 0.5, 1) for row in rows for column in columns])
    if not np.isfinite(points).all():
        return None
    fit = np.linalg.lstsq(pixels, points)[0]
    size = np.hypot(*fit[0])
    is_regular = np.abs(pixels @ fit - points).max() < 0.1 * size
    # Rounding must not turn a north-up grid.
    fit[np.abs(fit) < 1e-9 * size] = 0
    return Affine(*fit.T.ravel().tolist()) if is_regular else None


def _was_replaced(stored: Affine, attributes: dict[Any, Any]) -> bool:
    """True for georeferencing that the user has written anew; False for rioxarray's update after a crop."""
    original = parse_transform(attributes[_ORIGINAL]) if _ORIGINAL in attributes else stored
    relative = np.array((~original @ stored)[:6])
    return not (np.allclose(relative, np.round(relative), rtol=0, atol=1e-6) and np.allclose(relative[[1, 3]], 0))


def _start_and_step(positions: np.ndarray, dim: str) -> tuple[float, float]:
    require(positions.size, f"The cube is empty along {dim}. Check the crop; y usually descends.")
    start = float(positions[0])
    step = float(positions[-1] - start) / (positions.size - 1) if positions.size > 1 else 1.0
    if not np.allclose(positions, start + step * np.arange(positions.size), rtol=0, atol=0.1 * abs(step)):
        raise LVRasterError(f"The pixels are unevenly spaced along {dim}, so they form no map. Crop with slices.")
    return _snapped(start), _snapped(step)


def _snapped(value: float) -> float:
    return round(value) if abs(value - round(value)) < 1e-6 else value
