"""A `Grid` as the coordinates of an xarray object, and back again after any cropping."""

from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from affine import Affine

from lvraster.errors import LVRasterError, require
from lvraster.scenes.grid import Grid, parse_crs

if TYPE_CHECKING:
    import xarray as xr

GRID_MAPPING = "spatial_ref"
_ORIGINAL = "GeoTransform_at_zero"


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
    """The true grid of an array with dimensions y and x, however it was cropped, strided or flipped."""
    mapping = _grid_mapping(data)
    wkt = mapping.get("crs_wkt") or mapping.get("spatial_ref") or data.attrs.get("crs")
    stored = parse_transform(mapping["GeoTransform"]) if "GeoTransform" in mapping else None
    base, rows, columns = _pixel_positions(data, stored)
    (top, down), (left, across) = _start_and_step(rows, "y"), _start_and_step(columns, "x")
    shift = Affine(across, 0, left + (1 - across) / 2, 0, down, top + (1 - down) / 2)
    return Grid((data.sizes["y"], data.sizes["x"]), base @ shift, parse_crs(wkt) if wkt else None)


def format_transform(transform: Affine) -> str:
    return " ".join(repr(float(value)) for value in transform.to_gdal())


def parse_transform(text: str) -> Affine:
    return Affine.from_gdal(*map(float, text.replace(",", " ").split()))


def _grid_mapping(data: "xr.DataArray") -> dict[Any, Any]:
    name = data.encoding.get("grid_mapping") or data.attrs.get("grid_mapping")
    return next((data.coords[key].attrs for key in (name, GRID_MAPPING, "crs") if key in data.coords), {})


def _pixel_positions(data: "xr.DataArray", stored: Affine | None) -> tuple[Affine, np.ndarray, np.ndarray]:
    """A transform, and the array's rows and columns as pixel numbers under it."""
    rows, columns = np.arange(data.sizes["y"]), np.arange(data.sizes["x"])
    if stored is not None and (stored.b or stored.d):
        if "xc" in data.coords and "yc" in data.coords and not _was_replaced(stored, data["xc"].attrs):
            x, y = (data[name].transpose("y", "x") for name in ("xc", "yc"))
            columns = (~stored @ (x[0].values, y[0].values))[0] - 0.5
            rows = (~stored @ (x[:, 0].values, y[:, 0].values))[1] - 0.5
        elif all(dim in data.coords and data[dim].dtype.kind == "i" for dim in "yx"):
            rows, columns = data["y"].values, data["x"].values
        return stored, rows, columns
    base = stored or Affine.identity()
    if "x" in data.coords and "y" in data.coords:
        rows = (data["y"].values.astype(float) - base.f) / base.e - 0.5
        columns = (data["x"].values.astype(float) - base.c) / base.a - 0.5
    return base, rows, columns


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
