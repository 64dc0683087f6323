"""A raster that GDAL opens, as a scene: its bands, its scaling and place, its alpha band, and its sidecars."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from lvraster.errors import brief_list, require, warn
from lvraster.files.urls import shown
from lvraster.scenes.quantities import refuse_by_metadata
from lvraster.scenes.scene import AlteredPixels, Scene
from lvraster.spectra.band_names import bands_from_names
from lvraster.spectra.bands import MOST_NAMED_BANDS, Bands
from lvraster.spectra.offsets import tagged_shift
from lvraster.storage.envi_header import Header, header_of, raw_files_of
from lvraster.storage.gdal import Source, grid_of_dataset, needs_masks, open_gdal, pixels_of_dataset
from lvraster.storage.sidecars import Statement, placing_in, settled
from lvraster.storage.zips import Location

_LINES_THAT_TELL_ALPHA = 9
_SAME_SAVE_SECONDS = 2


def read_gdal(source: Source, *, with_wavelengths: bool) -> Scene:
    has_aux = isinstance(source, Location) and aux_of(source.among_sidecars()).is_file()
    with rasterio.Env(GDAL_PAM_ENABLED="NO") if has_aux else nullcontext(), open_gdal(source) as dataset:
        scene, header = _scene(source, dataset, with_wavelengths), _own_header(source, dataset)
    if header and isinstance(source, Location):
        scene = _with_header(scene, source, header, with_wavelengths)
    if has_aux and isinstance(source, Location):
        scene = with_aux(scene, source, source.among_sidecars(), with_wavelengths)
    if with_wavelengths and scene.bands.wavelengths is None:
        with open_gdal(source) as dataset:
            return replace(scene, bands=_imagery_bands(dataset, scene.bands))
    return scene


def aux_of(file: Path) -> Path:
    """GDAL's own sidecar, where a GIS keeps what it cannot write into the file."""
    return file / "pam.aux.xml" if file.is_dir() else file.with_name(f"{file.name}.aux.xml")


def with_aux(scene: Scene, location: Location, file: Path, with_wavelengths: bool) -> Scene:
    """The scene as `file` describes it, with whatever more GDAL sees through its .aux.xml."""
    sidecar = aux_of(location.among_sidecars())
    with open_gdal(location) as dataset:
        seen = _scene(location, dataset, with_wavelengths)
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), open_gdal(location) as dataset:
        said = Statement.of(seen).less(Statement.of(_scene(location, dataset, with_wavelengths)))
    is_older = sidecar.stat().st_mtime < file.stat().st_mtime - _SAME_SAVE_SECONDS
    if is_older and said.scaling is not None and Statement.of(scene).scaling is None:
        warn(
            f"{sidecar.name} gives a scaling that the newer {file.name} lacks, and is followed. Delete it if it is a "
            "leftover."
        )
    placing = placing_in(sidecar)
    scene = settled(scene, file, replace(said, place=placing.place, CRS=placing.CRS), sidecar)
    bands = replace(scene.bands.without(~seen.bands.good), names=scene.bands.names or seen.bands.names)
    pixels = scene.pixels if seen.format == "ENVI" else seen.pixels
    return replace(scene, bands=bands, pixels=pixels, nodata=(*scene.nodata, *seen.nodata), is_map=seen.is_map)


def named(bands: Bands, names: Sequence[str | None], with_wavelengths: bool) -> Bands:
    """The bands under these names, which supply the wavelengths if they can and must."""
    if with_wavelengths and bands.wavelengths is None and (by_name := bands_from_names(names, bands.good)):
        return by_name
    return replace(bands, names=Bands.of(len(bands), names=names).names)


@dataclass(frozen=True)
class _WithAlpha(AlteredPixels):
    """Pixels that are empty wherever the last band, which is an alpha band, is zero."""

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        values = self.pixels.read(rows, columns, None if wanted is None else np.r_[wanted[:-1], True])
        return np.where(values[-1] > 0, values, np.float32(np.nan))


def _scene(source: Source, dataset: DatasetReader, with_wavelengths: bool) -> Scene:
    require(
        dataset.count,
        f"{source} holds several rasters and no known sensor's layout. Give one of them by its GDAL name: "
        f"{brief_list(dataset.subdatasets, 4)}.",
    )
    require("complex" not in dataset.dtypes[0], f"{source} holds complex numbers, but reflectance is real.")
    refuse_by_metadata(source, dataset.units[0] or dataset.tags().get("data_units"))
    has_alpha, is_map = _ends_in_alpha(source, dataset), "lvraster_version" in dataset.tags()
    bands, header = _bands(dataset, with_wavelengths, has_alpha), _header_in_tags(dataset)
    listed = header.bands(dataset.count, with_wavelengths=with_wavelengths and bands.wavelengths is None)
    bands = (listed if bands.wavelengths is None else bands).without(~(bands.good & listed.good))
    gain, offset = np.array(dataset.scales), np.array(dataset.offsets)
    if np.all(gain == 1) and not offset.any():
        gain, offset = map(np.asarray, header.scaling())
    # Floats have as a rule been corrected, and have only kept the tag.
    if not offset.any() and "int" in dataset.dtypes[0]:
        offset = gain * [tagged_shift(dataset.tags() | dataset.tags(index)) for index in dataset.indexes]
    # In a map, zero is a value of single layers, and fill only in all of them.
    is_declared = dataset.nodata is not None and not needs_masks(dataset) and not (is_map and dataset.nodata == 0)
    pixels = pixels_of_dataset(source, dataset)
    return Scene(
        name=source.label if isinstance(source, Location) else shown(source),
        format=dataset.driver,
        files=_files(source, dataset),
        bands=named(bands, dataset.descriptions, with_wavelengths),
        grid=grid_of_dataset(dataset),
        pixels=_WithAlpha(pixels) if has_alpha else pixels,
        gain=gain,
        offset=offset,
        nodata=(dataset.nodata,) * is_declared + header.nodata(),
        is_map=is_map,
    )


def _files(source: Source, dataset: DatasetReader) -> tuple[Path, ...]:
    if isinstance(source, Location) and source.member:
        return (source.path,)
    # A GIS rewrites statistics and overviews at will; they do not change the pixels.
    files = (Path(name).absolute() for name in dataset.files if not name.endswith((".aux.xml", ".ovr")))
    return tuple(filter(Path.is_file, files))


def _ends_in_alpha(source: Source, dataset: DatasetReader) -> bool:
    """Drone mosaics often end in an alpha band without saying so. It then holds the largest number, or zero."""
    last = dataset.count
    if last < 2 or dataset.colorinterp[-1] == ColorInterp.alpha:
        return last > 1
    if last < 4 or dataset.driver != "GTiff" or _has_wavelength(dataset, last) or dataset.tags().get("wavelength"):
        return False
    is_named = (dataset.descriptions[-1] or "").lower() == "alpha"
    if not is_named and (dataset.descriptions[-1] or last > MOST_NAMED_BANDS):
        return False
    lines = np.linspace(0, dataset.height - 1, _LINES_THAT_TELL_ALPHA).astype(int).tolist()
    values = np.hstack([dataset.read([last - 1, last], window=((y, y + 1), (0, dataset.width)))[:, 0] for y in lines])
    found = set(np.unique(values[1][np.isfinite(values[1])]).tolist()) - {0, dataset.nodata}
    if looks_so := not is_named and found in ({255}, {65535}) and np.unique(values[0]).size > 2:
        warn(
            f"Band {last} of {Path(str(source)).name} holds only {max(found):g} and 0, and is taken for an alpha band."
        )
    return is_named or looks_so


def _has_wavelength(dataset: DatasetReader, index: int) -> bool:
    return "wavelength" in map(str.lower, dataset.tags(index))


def _bands(dataset: DatasetReader, with_wavelengths: bool, has_alpha: bool) -> Bands:
    tags = [{key.lower(): value for key, value in dataset.tags(index).items()} for index in dataset.indexes]
    if has_alpha:
        # It keeps its place as a bad band, and must not cost the others their wavelengths.
        tags[-1] = tags[-2] | {"bbl": 0}

    def column(*keys: str) -> list[str] | None:
        return next(([tag[key] for tag in tags] for key in keys if all(key in tag for tag in tags)), None)

    centres = column("wavelength", "netcdf_dim_wavelength", "netcdf_dim_wavelengths")
    unit = tags[0].get("wavelength_units") or tags[0].get("wavelength_unit") or dataset.tags().get("wavelength_units")
    unit = unit or dataset.tags().get("wavelength#units")
    if centres is None and (centres := column("wavenumber", "netcdf_dim_wavenumber")):
        unit = "wavenumber"
    good = [
        0 if kind == ColorInterp.alpha else tag.get("bbl", 1)
        for tag, kind in zip(tags, dataset.colorinterp, strict=True)
    ]
    return Bands.of(dataset.count, centres if with_wavelengths else None, column("fwhm"), good=good, unit=unit)


def _with_header(scene: Scene, source: Location, header: Header, with_wavelengths: bool) -> Scene:
    refuse_by_metadata(source, header.values.get("data units"), header.values.get("description"))
    listed = header.bands(len(scene.bands), with_wavelengths=with_wavelengths)
    listed = named(listed, header.texts("band names"), with_wavelengths)
    scene = settled(scene, source.among_sidecars(), Statement.of_header(header, listed), header.path)
    return replace(
        scene,
        bands=replace(scene.bands.without(~listed.good), names=scene.bands.names or listed.names),
        nodata=scene.nodata + header.nodata(),
        files=scene.files + (() if source.member else (header.path,)),
    )


def _own_header(source: Source, dataset: DatasetReader) -> Header | None:
    """The ENVI header beside a raster, unless it describes another file of the same stem."""
    if not isinstance(source, Location) or not (path := header_of(raster := source.among_sidecars())):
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


def _imagery_bands(dataset: DatasetReader, otherwise: Bands) -> Bands:
    """The last resort, because GDAL rounds these to whole nanometres."""
    tags = [dataset.tags(index, ns="IMAGERY") for index in dataset.indexes]
    if not all("CENTRAL_WAVELENGTH_UM" in tag for tag in tags):
        return otherwise
    centres, widths = ([tag.get(key, 0) for tag in tags] for key in ("CENTRAL_WAVELENGTH_UM", "FWHM_UM"))
    return Bands.of(dataset.count, centres, widths, good=otherwise.good, unit="um", names=otherwise.names)
