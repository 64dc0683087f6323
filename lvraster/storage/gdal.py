"""GeoTIFF, and whatever else GDAL opens."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.scenes.georeference import parse_transform
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.quantities import refuse_by_metadata
from lvraster.scenes.scene import Pixels, Scene, damage_refusal, is_in_use
from lvraster.spectra.band_names import bands_from_names
from lvraster.spectra.bands import Bands
from lvraster.storage.chunks import ChunkedCube, is_large
from lvraster.storage.envi_grid import MapInfo
from lvraster.storage.envi_header import Header, header_of, raw_files_of
from lvraster.storage.pieces import Box, Inflate, Piece, corner_of
from lvraster.storage.tiff import TiffTiles
from lvraster.storage.zips import Location

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
Source = Location | str

_VALUES_AT_ONCE = 2**21

# lvraster says so itself, once. A temporary filter would not be safe among threads.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


@contextmanager
def open_gdal(source: Source) -> Iterator[DatasetReader]:
    """`source` may be one of GDAL's own dataset names, such as ``NETCDF:file.nc:variable``."""
    try:
        with rasterio.open(source.on_disk() if isinstance(source, Location) else source) as dataset:
            yield dataset
    except (*GDAL_ERRORS, UnicodeError, rasterio.errors.CRSError) as error:
        if is_in_use(error):
            raise damage_refusal(source, error) from error
        raise LVRasterError(
            f"Cannot read {source} as a raster: {str(error.__cause__ or error).rstrip('.')}. It may be damaged, "
            "or be ENVI data without its .hdr file."
        ) from error


@dataclass(frozen=True)
class GdalPixels:
    source: Source
    tile: tuple[int, int]
    masked: bool

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        with open_gdal(self.source) as dataset:
            return self._read(dataset, (slice(None), rows, columns))

    def opened(self) -> AbstractContextManager[Inflate]:
        return nullcontext(self._pieces)

    def _pieces(self, chunk: Box) -> Iterator[Piece]:
        """The file is opened for each chunk, since only closing it empties GDAL's cache."""
        bands, rows, columns = chunk
        with open_gdal(self.source) as dataset:
            step = _bands_at_once(dataset)
            for first in range(bands.start, bands.stop, step):
                box = (slice(first, min(first + step, bands.stop)), rows, columns)
                yield Piece(corner_of(box), self._read(dataset, box))

    def _read(self, dataset: DatasetReader, box: Box) -> np.ndarray:
        indexes, window = dataset.indexes[box[0]], tuple((span.start, span.stop) for span in box[1:])
        if not self.masked:
            return dataset.read(indexes, window=window)
        return dataset.read(indexes, window=window, masked=True, out_dtype=np.float32).filled(np.nan)


def pixels_of_dataset(source: Source, dataset: DatasetReader) -> Pixels:
    pixels = GdalPixels(source, dataset.block_shapes[0], _needs_masks(dataset))
    if not is_large(dataset.count, pixels.tile):
        return pixels
    shape, dtype = (dataset.count, *dataset.shape), np.dtype(np.float32 if pixels.masked else dataset.dtypes[0])
    if isinstance(source, Location) and not pixels.masked and (tiles := TiffTiles.of(source, dataset)):
        return ChunkedCube(tiles, shape, (dataset.count, *pixels.tile), dtype, by_pixel=True)
    depth = _bands_at_once(dataset) if dataset.interleaving == Interleaving.band else dataset.count
    return ChunkedCube(pixels, shape, (depth, *pixels.tile), dtype)


def _needs_masks(dataset: DatasetReader) -> bool:
    """GDAL's masks are slow, so they are read only where one nodata value cannot stand for them."""
    return MaskFlags.per_dataset in dataset.mask_flag_enums[0] or len(set(map(str, dataset.nodatavals))) > 1


def _bands_at_once(dataset: DatasetReader) -> int:
    return max(_VALUES_AT_ONCE // math.prod(dataset.block_shapes[0]), 1)


def grid_of_dataset(dataset: DatasetReader) -> Grid:
    return Grid(dataset.shape, dataset.transform, dataset.crs.to_wkt() if dataset.crs else None)


def files_of_dataset(source: Source, dataset: DatasetReader) -> tuple[Path, ...]:
    if isinstance(source, Location) and source.member:
        return (source.path,)
    # A GIS rewrites statistics and overviews at will; they do not change the pixels.
    files = (Path(name).absolute() for name in dataset.files if not name.endswith((".aux.xml", ".ovr")))
    return tuple(filter(Path.is_file, files))


def read_gdal(source: Source, *, with_wavelengths: bool) -> Scene:
    with open_gdal(source) as dataset:
        require(
            dataset.count,
            f"{source} holds several rasters and no known sensor's layout. Give one of them by its GDAL name: "
            f"{brief_list(dataset.subdatasets, 4)}.",
        )
        require("complex" not in dataset.dtypes[0], f"{source} holds complex numbers, but reflectance is real.")
        refuse_by_metadata(source, dataset.units[0] or dataset.tags().get("data_units"))
        files, pixels = files_of_dataset(source, dataset), pixels_of_dataset(source, dataset)
        bands, grid = _bands(dataset, with_wavelengths), grid_of_dataset(dataset)
        gain, offset = np.array(dataset.scales), np.array(dataset.offsets)
        nodata: tuple[float, ...] = () if dataset.nodata is None or _needs_masks(dataset) else (dataset.nodata,)
        sidecar = _own_header(source, dataset)
        for header in filter(None, (sidecar, _header_in_tags(dataset))):
            listed = header.bands(dataset.count, with_wavelengths=with_wavelengths and bands.wavelengths is None)
            bands = (listed if bands.wavelengths is None else bands).without(~(bands.good & listed.good))
            if np.all(gain == 1) and not offset.any():
                gain, offset = map(np.asarray, header.scaling())
            nodata += header.nodata()
        if sidecar:
            refuse_by_metadata(source, sidecar.values.get("data units"), sidecar.values.get("description"))
            files += () if isinstance(source, Location) and source.member else (sidecar.path,)
            grid = _placed_by_header(grid, sidecar)
        names = dataset.descriptions if all(dataset.descriptions) or not sidecar else sidecar.texts("band names")
        bands = named(bands, names, with_wavelengths)
        if with_wavelengths and bands.wavelengths is None:
            bands = _imagery_bands(dataset, bands)
        name, is_map = (
            str(source.path if isinstance(source, Location) else source),
            "lvraster_version" in dataset.tags(),
        )
        return Scene(name, dataset.driver, files, bands, grid, pixels, gain, offset, nodata, is_map=is_map)


def named(bands: Bands, names: Sequence[str | None], with_wavelengths: bool) -> Bands:
    """The bands under these names, which supply the wavelengths if they can and must."""
    if with_wavelengths and bands.wavelengths is None and (by_name := bands_from_names(names, bands.good)):
        return by_name
    return replace(bands, names=Bands.of(len(bands), names=names).names)


def as_corrected(grid: Grid, sidecar: Path) -> Grid:
    """With the CRS and transform of GDAL's own sidecar, where a GIS keeps what it cannot write into the file."""
    if not sidecar.is_file():
        return grid
    try:
        root = ElementTree.parse(sidecar).getroot()
        crs, numbers = root.findtext(".//SRS"), root.findtext("GeoTransform")
        return Grid(
            grid.shape, parse_transform(numbers) if numbers else grid.transform, parse_crs(crs) if crs else grid.crs
        )
    except (ElementTree.ParseError, TypeError, ValueError) as error:
        raise damage_refusal(sidecar, error) from error


def _bands(dataset: DatasetReader, with_wavelengths: bool) -> Bands:
    tags = [{key.lower(): value for key, value in dataset.tags(index).items()} for index in dataset.indexes]

    def column(*keys: str) -> list[str] | None:
        return next(([tag[key] for tag in tags] for key in keys if all(key in tag for tag in tags)), None)

    centres = column("wavelength", "netcdf_dim_wavelength", "netcdf_dim_wavelengths")
    unit = tags[0].get("wavelength_units") or tags[0].get("wavelength_unit") or dataset.tags().get("wavelength_units")
    unit = unit or dataset.tags().get("wavelength#units")
    if centres is None and (centres := column("wavenumber", "netcdf_dim_wavenumber")):
        unit = "wavenumber"
    good = [tag.get("bbl", 1) for tag in tags]
    bands = Bands.of(dataset.count, centres if with_wavelengths else None, column("fwhm"), good=good, unit=unit)
    return bands.without(np.array([kind == ColorInterp.alpha for kind in dataset.colorinterp]))


def _own_header(source: Source, dataset: DatasetReader) -> Header | None:
    """The ENVI header beside a raster, unless it describes another file of the same stem."""
    if not isinstance(source, Location) or not (path := header_of(raster := source.on_disk())):
        return None
    header, others = Header.read(path), [file for file in raw_files_of(path) if file != raster]
    is_claimed = path.stem == raster.name or dataset.driver == "ENVI"
    if not is_claimed and others and "tiff" not in header.values.get("file type", "").lower():
        return None
    if not header.fits(dataset.count, dataset.shape, dataset.dtypes[0]):
        warn(f"{path.name} gives another size or type of number than {raster.name} has, and is not used.")
        return None
    return header


def _header_in_tags(dataset: DatasetReader) -> Header:
    """ENVI-style keys among the dataset's own tags, less what a conversion has made untrue."""
    tags = dataset.tags() | dataset.tags(ns="ENVI")
    values = {key.lower().replace("_", " "): value.strip("{}[]() ") for key, value in tags.items()}
    # rioxarray saves the first band's tags as the file's, and keeps whole lists for a few bands.
    lists = ("wavelength", "fwhm", "bbl", "data gain values", "data offset values")
    untrue = [key for key in lists if len(values.get(key, "").replace(",", " ").split()) != dataset.count]
    header = Header(Path(f"the tags of {dataset.name}"), "", {k: v for k, v in values.items() if k not in untrue})
    if dataset.dtypes[0].startswith("float") and values.get("data type", "4") not in ("4", "5"):
        header.values.pop("reflectance scale factor", None)
    return header


def _placed_by_header(grid: Grid, header: Header) -> Grid:
    if grid.is_placed or "map info" not in header.values:
        return grid
    info, wkt = MapInfo.parse(header.values["map info"]), header.values.get("coordinate system string")
    return Grid(grid.shape, info.transform, parse_crs(wkt) if wkt else info.wgs84_utm())


def _imagery_bands(dataset: DatasetReader, otherwise: Bands) -> Bands:
    """The last resort, because GDAL rounds these to whole nanometres."""
    tags = [dataset.tags(index, ns="IMAGERY") for index in dataset.indexes]
    if not all("CENTRAL_WAVELENGTH_UM" in tag for tag in tags):
        return otherwise
    centres, widths = ([tag.get(key, 0) for tag in tags] for key in ("CENTRAL_WAVELENGTH_UM", "FWHM_UM"))
    return Bands.of(dataset.count, centres, widths, good=otherwise.good, unit="um", names=otherwise.names)
