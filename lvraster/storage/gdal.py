"""GeoTIFF, and whatever else GDAL opens."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.scenes.grid import Grid
from lvraster.scenes.scene import Scene, refuse_radiance
from lvraster.spectra.band_names import bands_from_names
from lvraster.spectra.bands import Bands
from lvraster.storage.envi_header import Header, header_of
from lvraster.storage.zips import Location

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
Source = Location | str

# lvraster says so itself, once. A temporary filter would not be safe among threads.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


@contextmanager
def open_gdal(source: Source) -> Iterator[DatasetReader]:
    """`source` may be one of GDAL's own dataset names, such as ``NETCDF:file.nc:variable``."""
    try:
        with rasterio.open(source.on_disk() if isinstance(source, Location) else source) as dataset:
            yield dataset
    except (*GDAL_ERRORS, UnicodeError, rasterio.errors.CRSError) as error:
        raise LVRasterError(
            f"Cannot read {source} as a raster: {str(error.__cause__ or error).rstrip('.')}. It may be damaged, "
            "or be ENVI data without its .hdr file."
        ) from error


@dataclass(frozen=True)
class GdalPixels:
    source: Source
    tile: tuple[int, int]
    masked: bool

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        with open_gdal(self.source) as dataset:
            if not self.masked:
                return dataset.read(window=window)
            return dataset.read(window=window, masked=True, out_dtype=np.float32).filled(np.nan)


def pixels_of_dataset(source: Source, dataset: DatasetReader) -> GdalPixels:
    """GDAL's masks are slow, so they are read only where one nodata value cannot stand for them."""
    masked = MaskFlags.per_dataset in dataset.mask_flag_enums[0] or len(set(map(str, dataset.nodatavals))) > 1
    return GdalPixels(source, dataset.block_shapes[0], masked)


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
        refuse_radiance(source, dataset.units[0] or dataset.tags().get("data_units"))
        files, pixels = files_of_dataset(source, dataset), pixels_of_dataset(source, dataset)
        bands = _bands(dataset, with_wavelengths)
        gain, offset = np.array(dataset.scales), np.array(dataset.offsets)
        sidecar = _sidecar(source)
        header = sidecar or _header_in_tags(dataset)
        files += (sidecar.path,) if sidecar else ()
        listed = header.bands(dataset.count, with_wavelengths=with_wavelengths and bands.wavelengths is None)
        bands = (listed if bands.wavelengths is None else bands).without(~(bands.good & listed.good))
        if np.all(gain == 1) and not offset.any():
            gain, offset = map(np.asarray, header.scaling())
        nodata = header.nodata() + (() if dataset.nodata is None or pixels.masked else (dataset.nodata,))
        if with_wavelengths and bands.wavelengths is None:
            bands = bands_from_names(dataset.descriptions, bands.good) or _imagery_bands(dataset, bands)
        name = str(source.path if isinstance(source, Location) else source)
        return Scene(name, dataset.driver, files, bands, grid_of_dataset(dataset), pixels, gain, offset, nodata)


def _bands(dataset: DatasetReader, with_wavelengths: bool) -> Bands:
    tags = [{key.lower(): value for key, value in dataset.tags(index).items()} for index in dataset.indexes]

    def column(*keys: str) -> list[str] | None:
        return next(([tag[key] for tag in tags] for key in keys if all(key in tag for tag in tags)), None)

    centres = column("wavelength", "netcdf_dim_wavelength", "netcdf_dim_wavelengths") if with_wavelengths else None
    unit = tags[0].get("wavelength_units") or tags[0].get("wavelength_unit") or dataset.tags().get("wavelength_units")
    bands = Bands.of(dataset.count, centres, column("fwhm"), good=[tag.get("bbl", 1) for tag in tags], unit=unit)
    return bands.without(np.array([kind == ColorInterp.alpha for kind in dataset.colorinterp]))


def _sidecar(source: Source) -> Header | None:
    path = header_of(source.path) if isinstance(source, Location) and not source.member else None
    return Header.read(path) if path else None


def _header_in_tags(dataset: DatasetReader) -> Header:
    """ENVI-style keys among the dataset's own tags."""
    tags = dataset.tags() | dataset.tags(ns="ENVI")
    values = {key.lower().replace("_", " "): value.strip("{}[] ") for key, value in tags.items()}
    return Header(Path(f"the tags of {dataset.name}"), "", values)


def _imagery_bands(dataset: DatasetReader, otherwise: Bands) -> Bands:
    """The last resort, because GDAL rounds these to whole nanometres."""
    tags = [dataset.tags(index, ns="IMAGERY") for index in dataset.indexes]
    if not all("CENTRAL_WAVELENGTH_UM" in tag for tag in tags):
        return otherwise
    centres, widths = ([tag.get(key, 0) for tag in tags] for key in ("CENTRAL_WAVELENGTH_UM", "FWHM_UM"))
    return Bands.of(dataset.count, centres, widths, good=otherwise.good, unit="um")
