"""ENVI images, such as AVIRIS-NG flight lines."""

import gzip
import zlib
from pathlib import Path

from affine import Affine

from lvraster.errors import LVRasterError, require, warn
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.scene import Pixels, Scene, damage_refusal, refuse_radiance
from lvraster.spectra.band_names import bands_from_names
from lvraster.storage.envi_grid import MapInfo
from lvraster.storage.envi_header import Header, data_file_of, require_whole
from lvraster.storage.gdal import grid_of_dataset, open_gdal, pixels_of_dataset
from lvraster.storage.zips import Location


def read_envi(path: Path, header_path: Path, *, with_wavelengths: bool) -> Scene:
    header = Header.read(header_path)
    require(not header.is_library, f"{path} is a spectral library, not a scene. Use it as a table.")
    data = data_file_of(header_path) if path == header_path else path
    # Not the description: reflectance files often inherit their radiance file's.
    refuse_radiance(data, header.values.get("data units"))
    cube = header.cube(data)
    sizes = dict(zip(cube.axes, cube.shape, strict=True))
    pixels: Pixels = cube
    if header.integer("file compression", 0) or any(_frame_offsets(header)):
        _require_whole_packed(header, data, cube.end)
        with open_gdal(Location(data)) as dataset:
            pixels = pixels_of_dataset(Location(data), dataset)
    else:
        require_whole(cube)
    bands = header.bands(sizes["b"], with_wavelengths=with_wavelengths)
    if with_wavelengths and bands.wavelengths is None:
        bands = bands_from_names(header.texts("band names"), bands.good) or bands
    grid = _grid(header, data, (sizes["y"], sizes["x"]))
    return Scene(str(data), "ENVI", (data, header_path), bands, grid, pixels, *header.scaling(), header.nodata())


def _frame_offsets(header: Header) -> list[float]:
    offsets = header.numbers("major frame offsets")
    return [] if offsets is None else offsets.tolist()


def _require_whole_packed(header: Header, data: Path, needed: int) -> None:
    """As `require_whole`, for a gzipped file or one with padding around each line."""
    try:
        with (gzip.open if header.integer("file compression", 0) else open)(data, "rb") as file:
            size = file.seek(0, 2)
    except (OSError, EOFError, zlib.error) as error:
        raise damage_refusal(data, error) from error
    if size < needed + sum(_frame_offsets(header)) * (header.integer("lines") - 1):
        raise damage_refusal(data, f"it holds {size:,} bytes, fewer than its header describes")


def _grid(header: Header, data: Path, shape: tuple[int, int]) -> Grid:
    # GDAL's own headers, known by their spacing, write a south-up grid as rotation=180; it alone reads that back.
    written_by_gdal = "\nlines   = " in header.text and "\nbands   = " in header.text
    if (written_by_gdal or "map info" not in header.values) and (by_gdal := _grid_by_gdal(data)):
        return Grid(shape, by_gdal.transform, by_gdal.crs)
    if "map info" not in header.values:
        return Grid(shape, Affine.identity(), None)
    info = MapInfo.parse(header.values["map info"])
    wkt = header.values.get("coordinate system string")
    if info.utm_without_datum and not wkt:
        warn(f"{header.path.name} names no datum; WGS 84 is assumed, where GDAL takes NAD27. Override with --crs.")
    crs = None if wkt else info.wgs84_utm()
    if crs is None and info.fields[0] != "arbitrary":
        by_gdal = _grid_by_gdal(data)
        crs = by_gdal.crs if by_gdal else wkt and parse_crs(wkt)
    return Grid(shape, info.transform, crs or None)


def _grid_by_gdal(data: Path) -> Grid | None:
    """None where GDAL rejects a header that can be read here."""
    try:
        with open_gdal(Location(data)) as dataset:
            return grid_of_dataset(dataset)
    except LVRasterError:
        return None
