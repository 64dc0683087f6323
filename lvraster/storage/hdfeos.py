"""Placing the grids and swaths of HDF-EOS5."""

import re
from dataclasses import dataclass

import h5py
import numpy as np
from affine import Affine

from lvraster.errors import require
from lvraster.scenes.grid import Grid
from lvraster.scenes.scene import Pixels
from lvraster.scenes.swath import Regridded, nearest_pixels, utm_grid_over
from lvraster.storage.hdf5 import open_hdf5, scalar
from lvraster.storage.zips import Location


@dataclass(frozen=True)
class Swath:
    """A swath with latitudes and longitudes, and the UTM grid on which it is shown."""

    location: Location
    name: str
    grid: Grid

    @classmethod
    def of(cls, location: Location, group: h5py.Group, shape: tuple[int, ...], pixel_size: float) -> "Swath":
        longitude, latitude = _geolocation(group)
        require(longitude.shape == latitude.shape == shape, "The geolocation arrays do not match the cubes.")
        return cls(location, group.name, utm_grid_over(longitude, latitude, pixel_size))

    def table(self) -> np.ndarray:
        with open_hdf5(self.location) as file:
            longitude, latitude = _geolocation(file[self.name])
        return nearest_pixels(longitude, latitude, self.grid)

    def on_map(self, sensor: Pixels, n_bands: int) -> Pixels:
        return Regridded(sensor, n_bands, self, self.location.path.stat().st_mtime_ns)


def _geolocation(swath: h5py.Group) -> tuple[np.ndarray, np.ndarray]:
    fields = {name.lower(): field for name, field in swath.get("Geolocation Fields", swath).items()}
    return fields["longitude"][()].astype(float), fields["latitude"][()].astype(float)


def grid_transform(file: h5py.File, name: str, shape: tuple[int, ...]) -> Affine:
    """A grid's transform, from the structural metadata, whose corners are outer edges."""
    text = str(scalar(file["HDFEOS INFORMATION/StructMetadata.0"])).partition(f'GridName="{name}"')[2]

    def numbers(key: str) -> list[float]:
        found = re.search(rf"\b{key}\s*=\s*\(?([^)\n]+)", text)
        if found is None:
            raise LookupError(f"its structural metadata gives no {key} for the grid {name}")
        return [float(number) for number in found[1].split(",")]

    (west, north), (east, south) = numbers("UpperLeftPointMtrs"), numbers("LowerRightMtrs")
    stated = (*numbers("YDim"), *numbers("XDim"))
    require(
        stated == shape,
        f"The metadata describes {stated[0]:.0f} × {stated[1]:.0f} pixels, but the cube has {shape[0]} × {shape[1]}, "
        "so the scene cannot be placed. Use the product as delivered.",
    )
    return Affine((east - west) / shape[1], 0, west, 0, (south - north) / shape[0], north)
