"""PRISMA L2D and L2C, as HDF-EOS5."""

from dataclasses import dataclass

import h5py
import numpy as np
from affine import Affine

from lvraster.errors import require, warn
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.quantities import quantity_refusal
from lvraster.scenes.scene import Pixels, Scene
from lvraster.spectra.bands import Bands
from lvraster.storage.hdf5 import scalar
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.hdfeos import Swath
from lvraster.storage.zips import Location

_PIXEL_SIZE = 30.0
_LARGEST_DN = 65535
# The error matrices' code for a value that atmospheric correction made negative. Dark water and noisy bands have many.
_NEGATIVE = 2


@dataclass(frozen=True)
class _Detector:
    """`slots` are the stored bands to keep, in ascending order of wavelength. `zero` is the number for 0."""

    cube: Pixels
    errors: Pixels | None
    slots: tuple[int, ...]
    zero: float
    missing_codes: tuple[int, ...]

    def read_into(self, target: np.ndarray, rows: slice, columns: slice) -> None:
        first, last = self.slots[0], self.slots[-1]
        is_run = self.slots == tuple(range(first, last - 1, -1))
        slots = slice(first, last - 1 if last else None, -1) if is_run else list(self.slots)
        numbers = self.cube.read(rows, columns)[slots]
        target[...] = numbers
        # Each detector has its own background: at a swath's edge one can be empty while the other is not.
        background = numbers.max(axis=0) == 0
        if self.errors is not None:
            codes = self.errors.read(rows, columns)[slots]
            # Most bands have no error in most blocks.
            for band in np.flatnonzero(codes.max(axis=(1, 2))):
                negative = codes[band] == _NEGATIVE
                background &= ~negative
                target[band][negative] = self.zero
                for code in self.missing_codes:
                    target[band][codes[band] == code] = np.nan
        np.copyto(target, np.nan, where=background)


@dataclass(frozen=True)
class _JoinedDetectors:
    vnir: _Detector
    swir: _Detector

    @property
    def tile(self) -> tuple[int, int]:
        return self.vnir.cube.tile

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        split = len(self.vnir.slots)
        shape = (rows.stop - rows.start, split + len(self.swir.slots), columns.stop - columns.start)
        block = np.empty(shape, np.float32).transpose(1, 0, 2)
        self.vnir.read_into(block[:split], rows, columns)
        self.swir.read_into(block[split:], rows, columns)
        return block


def is_prisma(file: h5py.File) -> bool:
    return any(name.startswith("PRS_") for name in file.get("HDFEOS/SWATHS", ()))


def read_prisma(location: Location, file: h5py.File, missing_codes: tuple[int, ...]) -> Scene:
    levels = {name.split("_")[1] for name in file["HDFEOS/SWATHS"] if name.startswith("PRS_")}
    level = min(levels)
    if level not in ("L2C", "L2D"):
        raise quantity_refusal(location, "radiance", f"PRISMA {level}", "the scene's L2D or L2C product")
    swath, attributes = file[f"HDFEOS/SWATHS/PRS_{level}_HCO"], file.attrs
    shape = swath["Data Fields/VNIR_Cube"].shape[::2]
    swir, swir_table = _detector(location, swath, "Swir", shape, missing_codes, below=np.inf)
    # The detectors overlap and disagree there; SWIR is kept.
    vnir, vnir_table = _detector(location, swath, "Vnir", shape, missing_codes, below=swir_table[0, 0])
    wavelengths, fwhm, gain, offset = np.hstack([vnir_table, swir_table])
    pixels: Pixels = _JoinedDetectors(vnir, swir)
    if level == "L2D":
        grid = _map_grid(attributes, shape)
    else:
        placed = Swath.of(location, swath, shape, _PIXEL_SIZE)
        grid, pixels = placed.grid, placed.on_map(pixels, gain.size)
    bands = Bands.of(gain.size, wavelengths, fwhm, unit="nm")
    return Scene(location.label, f"PRISMA {level}", (location.path,), bands, grid, pixels, gain, offset)


def _detector(
    location: Location,
    swath: h5py.Group,
    name: str,
    shape: tuple[int, int],
    missing_codes: tuple[int, ...],
    below: float,
) -> tuple[_Detector, np.ndarray]:
    """The detector, and a row each of its kept bands' centres, widths, gains and offsets."""
    attributes, fields = swath.file.attrs, swath["Data Fields"]
    centres, widths = (np.ravel(attributes[f"List_{kind}_{name}"]).astype(float) for kind in ("Cw", "Fwhm"))
    acquired = np.ravel(attributes.get(f"List_Cw_{name}_Flags", centres)) != 0
    slots = np.flatnonzero(acquired & (centres > 0) & (centres < below))
    slots = slots[np.argsort(centres[slots])]
    cube, errors = fields[f"{name.upper()}_Cube"], fields.get(f"{name.upper()}_PIXEL_L2_ERR_MATRIX")
    expected = (shape[0], centres.size, shape[1])
    require(
        slots.size and cube.shape == expected and (errors is None or errors.shape == expected),
        f"The {name.upper()} cube has shape {cube.shape} and {slots.size} acquired bands, but {expected} and at "
        "least one band are needed. Download the product again.",
    )
    low, high = (float(scalar(attributes[f"L2Scale{name}{end}"])) for end in ("Min", "Max"))
    table = np.broadcast_arrays(centres[slots], widths[slots], (high - low) / _LARGEST_DN, low)
    error_pixels = None if errors is None else cube_pixels(location, errors, "ybx")
    zero = -low / (high - low) * _LARGEST_DN if high > low else 0.0
    detector = _Detector(cube_pixels(location, cube, "ybx"), error_pixels, tuple(slots.tolist()), zero, missing_codes)
    return detector, np.array(table)


def _map_grid(attributes: h5py.AttributeManager, shape: tuple[int, int]) -> Grid:
    """The corner attributes are pixel centres, so the origin lies half a pixel further out."""
    west, north, east, south = (
        float(scalar(attributes[f"Product_{corner}corner_{axis}"]))
        for corner in ("UL", "LR")
        for axis in ("easting", "northing")
    )
    spanned = ((north - south) / _PIXEL_SIZE + 1, (east - west) / _PIXEL_SIZE + 1)
    require(
        all(side < span + 0.1 for side, span in zip(shape, spanned, strict=True)),
        f"The corners span {spanned[0]:.1f} × {spanned[1]:.1f} pixels of 30 m, but the cubes have {shape[0]} × "
        f"{shape[1]}, so the scene cannot be placed. Use the product as delivered.",
    )
    if not np.allclose(shape, spanned, rtol=0, atol=0.1):
        warn(
            f"The corners span {spanned[0]:.0f} × {spanned[1]:.0f} pixels, but the cubes have only {shape[0]} × "
            f"{shape[1]}. They are placed at the upper left corner; if they were cut elsewhere, the map is misplaced."
        )
    transform = Affine(_PIXEL_SIZE, 0, west - _PIXEL_SIZE / 2, 0, -_PIXEL_SIZE, north + _PIXEL_SIZE / 2)
    return Grid(shape, transform, parse_crs(int(scalar(attributes["Epsg_Code"]))))
