"""A simulated flight line, in each stored form and of any shape (rows, columns), written quickly.

One small landscape is simulated and its pixels are repeated, too far apart for deflate to notice. What is compressed
is compressed once. So the forms hold the same spectra, but not at the same places.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import rasterio
from affine import Affine
from rasterio.crs import CRS

from sample_scenes import products
from sample_scenes.landscape import Landscape, simulate
from sample_scenes.products import AVIRIS_CRS, AVIRIS_GOOD, AVIRIS_NM, AVIRIS_TRANSFORM

Shape = tuple[int, int]

NORTH_UP = Affine(5, 0, AVIRIS_TRANSFORM.c, 0, -5, AVIRIS_TRANSFORM.f)
# The ordinary chunks of a NEON line, as (rows, columns, bands).
NEON_CHUNKS = (24, 119, 27)

_BANDS = AVIRIS_NM.size
_TILE = 256
# The default of the netCDF library.
_LEVEL = 4


@cache
def _land() -> Landscape:
    """With more pixels than the 32,768 bytes that deflate looks back, since shuffling leaves one byte of each."""
    return simulate(136, _TILE, seed=1, edges="none")


@cache
def _spectra() -> np.ndarray:
    return _land().reflectance(AVIRIS_NM).reshape(-1, _BANDS).astype("<f4")


def _pixels(rows: int, columns: int, first: int = 0) -> np.ndarray:
    """(rows, columns, bands)"""
    return _spectra().take(np.arange(first, first + rows * columns).reshape(rows, columns), axis=0, mode="wrap")


def _slabs(rows: int, height: int) -> Iterator[slice]:
    return (slice(top, min(top + height, rows)) for top in range(0, rows, height))


def write_bil(path: Path, shape: Shape) -> Path:
    return _write_lines(path, shape, "bil", _pixels(64, shape[1]).transpose(0, 2, 1).copy())


def write_bil_with_fill(path: Path, shape: Shape) -> Path:
    """A swath that wanders across its grid, as an orthorectified line does. A quarter of each row is fill."""
    lines, margin = _pixels(64, shape[1]), shape[1] // 4
    for line, left in zip(lines, np.rint(margin * np.sin(np.linspace(0, np.pi, len(lines)))).astype(int), strict=True):
        line[:left] = line[shape[1] - margin + left :] = -9999
    return _write_lines(path, shape, "bil", lines.transpose(0, 2, 1).copy())


def write_bip(path: Path, shape: Shape) -> Path:
    return _write_lines(path, shape, "bip", _pixels(64, shape[1]))


def _write_lines(path: Path, shape: Shape, interleave: str, lines: np.ndarray) -> Path:
    with path.open("wb") as file:
        for rows in _slabs(shape[0], len(lines)):
            file.write(lines[: rows.stop - rows.start].data)
    products.write_aviris_header(path, shape, interleave=interleave)
    return path


def write_bsq(path: Path, shape: Shape) -> Path:
    with path.open("wb") as file:
        for band in _spectra().T:
            file.write(np.resize(band, shape).data)
    products.write_aviris_header(path, shape, interleave="bsq")
    return path


def write_prisma(path: Path, shape: Shape) -> Path:
    """L2D, on PRISMA's own bands."""
    products.write_prisma(simulate(16, shape[1], seed=1, edges="none"), path)
    with h5py.File(path) as file:
        attributes = dict(file.attrs) | products.prisma_attributes(shape)
        cubes = {cube.name: cube[()] for cube in file["HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"].values()}
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        for name, lines in cubes.items():
            cube = file.create_dataset(name, (shape[0], *lines.shape[1:]), lines.dtype)
            for rows in _slabs(shape[0], len(lines)):
                cube[rows] = lines[: rows.stop - rows.start]
    return path


def write_netcdf(path: Path, shape: Shape) -> Path:
    """As AVIRIS-3 ships: float32 in shuffled and deflated chunks of (10, 256, 256). It marks no band as bad."""
    chunk = (10, min(_TILE, shape[0]), min(_TILE, shape[1]))
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"wavelength": _BANDS, "northing": shape[0], "easting": shape[1]}
        file.create_variable("easting", ("easting",), data=NORTH_UP.c + NORTH_UP.a * (np.arange(shape[1]) + 0.5))
        file.create_variable("northing", ("northing",), data=NORTH_UP.f + NORTH_UP.e * (np.arange(shape[0]) + 0.5))
        file.create_variable("transverse_mercator", (), "i4").attrs.update(
            spatial_ref=CRS.from_string(AVIRIS_CRS).to_wkt(), GeoTransform=" ".join(map(str, NORTH_UP.to_gdal()))
        )
        file.create_variable("reflectance/wavelength", ("wavelength",), data=AVIRIS_NM)
        storage = {"chunks": chunk, "compression": "gzip", "shuffle": True, "fillvalue": -9999}
        file.create_variable("reflectance/reflectance", tuple(file.dimensions), "<f4", **storage)
    stack = np.pad(_pixels(*chunk[1:]).transpose(2, 0, 1), ((0, -_BANDS % chunk[0]), (0, 0), (0, 0)))
    packed = {
        first: zlib.compress(stack[first : first + chunk[0]].ravel().view("u1").reshape(-1, 4).T.tobytes(), _LEVEL)
        for first in range(0, _BANDS, chunk[0])
    }
    with h5py.File(path, "r+") as file:
        _write_chunks(file["reflectance/reflectance"], packed, band_axis=0)
    return path


def write_neon(path: Path, shape: Shape, chunk: tuple[int, int, int] | None = None) -> Path:
    """Deflated int16, by default with one whole band in each chunk, as NEON's lines from 2022 on."""
    chunk = chunk or (*shape, 1)
    numbers = np.pad((_spectra() * 10_000).round().astype("<i2"), ((0, 0), (0, -_BANDS % chunk[2])))
    packed = {
        first: _deflate_repeated(numbers[:, first : first + chunk[2]].tobytes(), 2 * math.prod(chunk))
        for first in range(0, _BANDS, chunk[2])
    }
    with h5py.File(path, "w") as file:
        group = file.create_group("SIMU/Reflectance")
        group.attrs.update(Band_Window_1_Nanometers=[1346, 1431], Band_Window_2_Nanometers=[1777, 1952])
        group["Metadata/Spectral_Data/Wavelength"] = AVIRIS_NM
        group["Metadata/Coordinate_System/EPSG Code"] = AVIRIS_CRS.removeprefix("EPSG:")
        group["Metadata/Coordinate_System/Map_Info"] = f"UTM, 1, 1, {NORTH_UP.c}, {NORTH_UP.f}, 5, 5, 11, North, WGS-84"
        cube = group.create_dataset("Reflectance_Data", (*shape, _BANDS), "<i2", chunks=chunk, compression="gzip")
        cube.attrs.update(Scale_Factor=10_000.0, Data_Ignore_Value=-9999.0)
        _write_chunks(cube, packed, band_axis=2)
    return path


def write_neon_ordinary(path: Path, shape: Shape) -> Path:
    return write_neon(path, shape, NEON_CHUNKS)


def _write_chunks(cube: h5py.Dataset, by_first_band: dict[int, bytes], band_axis: int) -> None:
    for corner in product(*(range(0, side, step) for side, step in zip(cube.shape, cube.chunks, strict=True))):
        cube.id.write_direct_chunk(corner, by_first_band[corner[band_axis]])


def _deflate_repeated(period: bytes, size: int) -> bytes:
    """A zlib stream of `period` over and over, up to `size` bytes. After a full flush, deflated parts can be joined."""
    times, rest = divmod(size, len(period))
    packer = zlib.compressobj(_LEVEL, wbits=-zlib.MAX_WBITS)
    once = packer.compress(period) + packer.flush(zlib.Z_FULL_FLUSH) if times else b""
    end = packer.compress(period[:rest]) + packer.flush()
    return b"\x78\x9c" + once * times + end + zlib.adler32(period * times + period[:rest]).to_bytes(4)


def write_geotiff(path: Path, shape: Shape, dtype: str = "float32") -> Path:
    """Deflated tiles of 256 × 256, each with all bands. Integers are stored as differences, as in EnMAP's COGs."""
    profile = {"height": shape[0], "width": shape[1], "count": _BANDS, "dtype": dtype, "nodata": -9999}
    storage = {"tiled": True, "compress": "deflate", "bigtiff": "yes", "sparse_ok": True}
    lines = _spectra().reshape(-1, _TILE, _BANDS)
    if dtype == "int16":
        storage["predictor"], lines = 2, np.diff((lines * 1e4).round(), axis=1, prepend=0).astype("<i2")
    with rasterio.open(path, "w", crs=AVIRIS_CRS, transform=AVIRIS_TRANSFORM, **profile, **storage) as dataset:
        for band, (nm, is_good) in enumerate(zip(AVIRIS_NM, AVIRIS_GOOD, strict=True), 1):
            dataset.update_tags(band, wavelength=nm, bbl=int(is_good))
        dataset.scales = [1e-4 if dtype == "int16" else 1] * _BANDS
    packed = _deflate_repeated(lines.tobytes(), _TILE * lines[0].nbytes)
    n_tiles, offsets, sizes = math.prod(-(-side // _TILE) for side in shape), [], []
    with path.open("ab") as file:
        for _ in range(n_tiles):
            offsets.append(file.tell())
            sizes.append(file.write(packed))
    _set_tiff_tags(path, {324: offsets, 325: sizes})
    return path


def _set_tiff_tags(path: Path, lists: dict[int, list[int]]) -> None:
    """Point tags of a little-endian BigTIFF at new lists of 64-bit numbers. GDAL takes no tiles ready compressed."""
    with path.open("r+b") as file:
        (directory,) = struct.unpack("<8xQ", file.read(16))
        file.seek(directory)
        (count,) = struct.unpack("<Q", file.read(8))
        tags = [tag for (tag,) in struct.iter_unpack("<H18x", file.read(20 * count))]
        for tag, numbers in lists.items():
            place = file.seek(0, 2)
            file.write(np.array(numbers, "<u8").data)
            file.seek(directory + 8 + 20 * tags.index(tag))
            file.write(struct.pack("<HHQQ", tag, 16, len(numbers), place if len(numbers) > 1 else numbers[0]))


def write_polygons(path: Path, shape: Shape, count: int = 20_000, transform: Affine = AVIRIS_TRANSFORM) -> Path:
    """GeoJSON of hexagons of about 40 pixels each, at random over an ENVI line. NetCDF and NEON are `NORTH_UP`."""
    rng, radius = np.random.default_rng(0), 4
    centres = rng.uniform(radius, np.array(shape) - radius, (count, 2))
    angles = np.arange(7) % 6 * np.pi / 3
    x, y = transform @ (centres[:, 1:] + radius * np.cos(angles), centres[:, :1] + radius * np.sin(angles))
    features = [
        {"type": "Feature", "properties": {"plot": plot}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for plot, ring in enumerate(np.stack([x, y], axis=-1).round(2).tolist(), 1)
    ]
    crs = {"type": "name", "properties": {"name": AVIRIS_CRS}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    return path
