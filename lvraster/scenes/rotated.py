"""Rotated grids for rioxarray, which by itself cuts their corners off, and misplaces them after a slice."""

from operator import attrgetter
from typing import Any

import xarray as xr
from affine import Affine
from rioxarray.raster_array import RasterArray
from rioxarray.raster_dataset import RasterDataset

from lvraster.errors import warn
from lvraster.scenes.georeference import grid_of
from lvraster.scenes.grid import Grid

# Attributes outlive a reprojection, so this one betrays a reprojection that went without the accessors below.
ROTATED_MARK = "rotated_grid"


class _TrueGrid:
    """The parts of the `rio` accessor that are wrong on a rotated grid."""

    _obj: Any

    def _grid(self) -> Grid | None:
        data = self._obj.coords.get("xc")
        grid = grid_of(data) if data is not None and data.ndim == 2 else None
        return grid if grid and grid.is_rotated else None

    def transform(self, recalc: bool = False) -> Affine:
        return grid.transform if (grid := self._grid()) else super().transform(recalc)  # type: ignore[misc]

    def bounds(self, *, recalc: bool = False) -> tuple[float, float, float, float]:
        return grid.bounds if (grid := self._grid()) else super().bounds(recalc=recalc)  # type: ignore[misc]


# Registered, because rioxarray relies on xarray to keep one accessor for each object.
@xr.register_dataarray_accessor("_rotated_rio")
class _ArrayAccessor(_TrueGrid, RasterArray):
    def reproject(self, *arguments: Any, **keywords: Any) -> xr.DataArray:
        result = super().reproject(*arguments, **keywords)
        result.attrs.pop(ROTATED_MARK, None)
        return result


@xr.register_dataset_accessor("_rotated_rio")
class _DatasetAccessor(_TrueGrid, RasterDataset):
    pass


class RotatedArray(xr.DataArray):
    __slots__ = ()
    rio = property(attrgetter("_rotated_rio"))


class RotatedDataset(xr.Dataset):
    __slots__ = ()
    rio = property(attrgetter("_rotated_rio"))

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        if isinstance(item, xr.DataArray):
            item.__class__ = RotatedArray
        return item


def for_rioxarray(data: Any, grid: Grid) -> Any:
    """A new DataArray or Dataset, made safe for rioxarray if its grid is rotated."""
    if grid.is_rotated:
        is_dataset = isinstance(data, xr.Dataset)
        for array in data.data_vars.values() if is_dataset else [data]:
            array.attrs[ROTATED_MARK] = "yes"
        data.__class__ = RotatedDataset if is_dataset else RotatedArray
    return data


def warn_if_mishandled(array: xr.DataArray, grid: Grid) -> None:
    if ROTATED_MARK in array.attrs and not grid.is_rotated:
        warn(
            "This array was reprojected from a rotated grid after `where` or the like, when rioxarray cuts it, and "
            "after a slice misplaces it. Reproject before other steps, or map it as it is and use "
            "write_map(..., north_up=True) or output_crs."
        )
