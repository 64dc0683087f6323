"""ENVI images, such as AVIRIS-NG flight lines."""

import gzip
import zlib
from dataclasses import replace
from pathlib import Path

import rasterio
from affine import Affine

from lvraster.errors import LVRasterError, require, warn
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.quantities import refuse_by_metadata
from lvraster.scenes.scene import Pixels, Scene, damage_refusal
from lvraster.storage.envi_grid import MapInfo
from lvraster.storage.envi_header import Header, header_of, require_whole
from lvraster.storage.gdal import grid_of_dataset, open_gdal, pixels_of_dataset
from lvraster.storage.gdal_scenes import aux_of, named, read_gdal, with_aux
from lvraster.storage.sidecars import placing_in, settled
from lvraster.storage.stores import Unfetched
from lvraster.storage.zips import Location

# The images that come with an AVIRIS line or an EMIT scene: geometry, the atmosphere's state and masks.
OTHER_FILES = (
    r"(ang\d{8}t|f\d{6}t|av\d{9}t|emit\d{8}t).*_(obs|loc|igm|glt|h2o|state|atm)(_|\.|$)|emit.*_l\d[ab]_(mask|obs)_"
)
# Formats that describe themselves, whatever ENVI header lies beside them.
_OWN_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"CDF\x05", b"<VRT", b"\0\0\0\x0cjP", b"\x89PNG", b"EHFA_HEA")


def read_raster(location: Location, *, with_wavelengths: bool) -> Scene:
    """Flat data with an ENVI header, or else whatever GDAL makes of the file."""
    with location.open() as file:
        describes_itself = file.read(8).startswith(_OWN_MAGIC)
    if not describes_itself and (header := header_of(location.among_sidecars())):
        return _read_envi(location, Header.read(header), with_wavelengths)
    return read_gdal(location, with_wavelengths=with_wavelengths)


def _read_envi(location: Location, header: Header, with_wavelengths: bool) -> Scene:
    require(not header.is_library, f"{location} is a spectral library, not a scene. Use it as a table.")
    refuse_by_metadata(location, header.values.get("data units"), header.values.get("description"))
    data = location.among_sidecars()
    cube = replace(header.cube(data), location=location)
    sizes = dict(zip(cube.axes, cube.shape, strict=True))
    is_packed = header.integer("file compression", 0) or any(_frame_offsets(header))
    if is_packed:
        _require_whole_packed(header, location.on_disk(), cube.end)
    else:
        require_whole(cube)
    pixels: Pixels = cube
    if is_packed or Path(f"{data}.msk").is_file():
        with open_gdal(location) as dataset:
            pixels = pixels_of_dataset(location, dataset)
    bands = header.bands(sizes["b"], with_wavelengths=with_wavelengths)
    bands = named(bands, header.texts("band names"), with_wavelengths)
    grid = _grid(header, location, (sizes["y"], sizes["x"]))
    files = (location.path,) if location.member else (data, header.path)
    scene = Scene(location.label, "ENVI", files, bands, grid, pixels, *header.scaling(), header.nodata())
    if not aux_of(data).is_file():
        return scene
    if _grid_by_gdal(location) is None:
        return settled(scene, header.path, placing_in(aux_of(data)), aux_of(data))
    return with_aux(scene, location, header.path, with_wavelengths)


def _frame_offsets(header: Header) -> list[float]:
    offsets = header.numbers("major frame offsets")
    return [] if offsets is None else offsets.tolist()


def _require_whole_packed(header: Header, data: Path, needed: int) -> None:
    """Refuse a file that is cut short, where it is gzipped or has padding around each line."""
    try:
        with (gzip.open if header.integer("file compression", 0) else open)(data, "rb") as file:
            size = file.seek(0, 2)
    except (OSError, EOFError, zlib.error) as error:
        raise damage_refusal(data, error) from error
    if size < needed + sum(_frame_offsets(header)) * (header.integer("lines") - 1):
        raise damage_refusal(data, f"it holds {size:,} bytes, fewer than its header describes")


def _grid(header: Header, data: Location, shape: tuple[int, int]) -> Grid:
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


def _grid_by_gdal(data: Location) -> Grid | None:
    """The grid as GDAL reads it, or None where GDAL rejects a header that can be read here."""
    try:
        with rasterio.Env(GDAL_PAM_ENABLED="NO"), open_gdal(data) as dataset:
            return grid_of_dataset(dataset)
    except Unfetched:
        raise
    except LVRasterError:
        return None
