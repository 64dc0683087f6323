"""Planet's Tanager surface reflectance, as HDF-EOS5: `ortho` on a grid, and `basic` as a swath."""

from dataclasses import dataclass

import h5py
import numpy as np

from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.quantities import quantity_refusal
from lvraster.scenes.scene import AlteredPixels, Layer, Pixels, Scene
from lvraster.spectra.bands import Bands
from lvraster.storage.arrays import NamedArrays
from lvraster.storage.hdf5 import cf_encoding, scalar
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.hdfeos import Swath, grid_transform
from lvraster.storage.zips import Location

_GRID, _SWATH = "HDFEOS/GRIDS/HYP", "HDFEOS/SWATHS/HYP"
_PIXEL_SIZE = 30.0


@dataclass(frozen=True)
class _WithoutMarked(AlteredPixels):
    marks: Pixels

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        values = self.pixels.read(rows, columns, wanted).astype(np.float32, copy=False)
        np.copyto(values, np.nan, where=self.marks.read(rows, columns) != 0)
        return values


def is_tanager(file: h5py.File) -> bool:
    return _GRID in file or _SWATH in file


def read_tanager(location: Location, file: h5py.File) -> Scene:
    group = file[_GRID if _GRID in file else _SWATH]
    fields = group["Data Fields"]
    if "surface_reflectance" not in fields and "toa_radiance" in fields:
        raise quantity_refusal(location, "radiance", "Tanager's toa_radiance", "the scene's ortho_sr product")
    cube = fields["surface_reflectance"]
    pixels, shape = cube_pixels(location, cube, "byx"), cube.shape[1:]
    bands = Bands.of(
        len(cube), cube.attrs["wavelengths"], cube.attrs.get("fwhm"), good=cube.attrs.get("good_wavelengths")
    )

    def marks(*names: str) -> list[Pixels]:
        return [NamedArrays(location, "h5netcdf", ((fields[n].name, "yx"),), pixels.tile) for n in names if n in fields]

    clouds = marks("beta_cloud_mask", "beta_cirrus_mask")
    for empty in marks("nodata_pixels"):
        pixels = _WithoutMarked(pixels, empty)
    if _GRID in file:
        grid = Grid(shape, grid_transform(file, "HYP", shape), parse_crs(int(scalar(group.attrs["epsg_code"]))))
    else:
        swath = Swath.of(location, group, shape, _PIXEL_SIZE)
        grid, pixels, clouds = swath.grid, swath.on_map(pixels, len(bands)), [swath.on_map(mask, 1) for mask in clouds]
    files = (location.path,)
    layers = [Layer(location.label, mask, grid, files) for mask in clouds]
    return Scene(location.label, "Tanager", files, bands, grid, pixels, clouds=layers.copy, **cf_encoding(cube))
