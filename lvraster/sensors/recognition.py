"""Recognising a scene's format. A new sensor is one more reader, named here."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files import kinds
from lvraster.files.urls import as_path, is_bucket, is_url
from lvraster.scenes.quantities import quantity_refusal, refuse_by_name
from lvraster.scenes.scene import Layer, Scene, damage_refusal
from lvraster.sensors import enmap
from lvraster.sensors.band_files import refuse_band_files, refuse_band_products
from lvraster.sensors.band_lists import with_listed_wavelengths
from lvraster.sensors.deliveries import is_companion, is_zarr, scenes_in
from lvraster.sensors.envi import read_raster
from lvraster.storage.envi_header import Header, data_file_of
from lvraster.storage.gdal_scenes import read_gdal
from lvraster.storage.listing import Listed
from lvraster.storage.remote import Remote
from lvraster.storage.zips import Location

_HDF5_MAGIC = b"\x89HDF"
_NETCDF3_MAGIC = (b"CDF\x01", b"CDF\x02")
# GDAL's and rasterio's names for what lies within a file.
_VARIABLE = re.compile(
    r'(?:netcdf|hdf5|zarr):(?:"(?P<quoted>.+)"|(?P<path>(?:\w:[/\\])?[^:]+))(?::(?P<inner>[^:]+))?', re.I
)
_MEMBER = re.compile(r"(?:/vsizip/|zip://|zip\+file://)(?P<path>.+?\.zip)(?:[/!]+(?P<inner>.+))?", re.I)


@dataclass(frozen=True)
class Reading:
    """How to read a file. `prisma_errors` are the codes that make a value missing."""

    with_wavelengths: bool = True
    prisma_errors: tuple[int, ...] = (1, 3)


def read_format(name: str, reading: Reading) -> Scene:
    """Describe a scene without reading a pixel. Paths become absolute, so that workers find them."""
    if found := find_file(name):
        scene, (location, _) = _read(*found, reading), found
        is_at_url = is_url(location.label)
        if reading.with_wavelengths:
            scene = with_listed_wavelengths(scene, location if is_at_url else Location(Path(scene.name)))
        if is_at_url:
            return replace(scene, files=(), versions=tuple(dict.fromkeys(location.versions + scene.versions)))
        return scene
    require(re.match(r"/vsi|\w{2,}:", name), f"{name} does not exist. Check the path.")
    scene = read_gdal(name, with_wavelengths=reading.with_wavelengths)
    return _unless_named_otherwise(scene, as_path(name).name)


def read_layer(name: str) -> Layer:
    """A mask: any raster of one band, or an EMIT mask file."""
    location, variable = find_file(name) or (None, "")
    require(location, f"The mask {name} does not exist. Check the path.")
    if location and not variable and _magic(location).startswith(_HDF5_MAGIC):
        from lvraster.sensors import emit
        from lvraster.storage import hdf5

        with hdf5.open_hdf5(location) as file:
            if emit.is_emit(file):
                return emit.read_emit_clouds(location, file)
    scene = read_format(name, Reading(with_wavelengths=False))
    require(len(scene.bands) == 1, f"The mask {name} has {len(scene.bands)} bands, but must have one.")
    return scene.as_layer()


def find_file(name: str) -> tuple[Location, str] | None:
    """The file that a path, URL or GDAL dataset name stands for, and the variable that it names, if any."""
    if is_url(name):
        if (prefix := Listed.at(name)).is_folder:
            return find_file(_only_scene(prefix).address)
        if (suffix := as_path(name).suffix.lower()) == ".zarr" and is_bucket(name):
            from lvraster.storage.bucket_zarr import BucketZarr

            return BucketZarr.at(name), ""
        # These are many files, which on a web server only GDAL can follow.
        return None if suffix in (".vrt", ".zarr") else (Remote.at(name), "")
    if Path(name).exists():
        return Location(Path(name).absolute()), ""
    if (found := _VARIABLE.fullmatch(name)) and (file := find_file(found["quoted"] or found["path"])):
        return file[0], (found["inner"] or "").strip("/")
    if (found := _MEMBER.fullmatch(name)) and (file := find_file(found["path"])) and not file[0].is_folder:
        return replace(file[0], member=found["inner"]), ""
    return None


def _read(location: Location, variable: str, reading: Reading) -> Scene:
    path, suffix = location.path, Path(location.name).suffix.lower()
    if location.is_remote and suffix == ".zarr":
        return _read_arrays(location, variable, False, reading)
    if not location.member and not path.is_dir():
        refuse_band_products(path)
    require(
        suffix not in kinds.USUAL_VECTORS,
        f"{location} is taken for points or polygons, but a raster is needed. Plots go with --reference, and outlines "
        "with --area or --mask.",
    )
    magic = _magic(location)
    if not is_zarr(path) and (path.is_dir() or (suffix == ".zip" and not location.member)):
        return _read(_only_scene(location), variable, reading)
    if suffix == ".hdr":
        data = _data_of(location)
        return replace(_read(data, variable, reading), versions=data.versions)
    if enmap.is_enmap(location):
        return enmap.read_enmap(location)
    is_hdf5 = magic.startswith(_HDF5_MAGIC) or suffix in kinds.HDF5
    if is_hdf5 and (scene := _read_sensor(location, variable, reading)):
        return scene
    if is_hdf5 or is_zarr(path) or magic.startswith(_NETCDF3_MAGIC):
        return _read_arrays(location, variable, is_hdf5, reading)
    if magic.startswith(b"CDF"):
        warn(f"{location} is CDF-5, whose axes and place are taken on trust. `nccopy -k nc4` converts it.")
    return _unless_named_otherwise(read_raster(location, with_wavelengths=reading.with_wavelengths), location.name)


def _unless_named_otherwise(scene: Scene, name: str) -> Scene:
    """A mask, which has one band, or a map may bear any name."""
    if len(scene.bands) > 1 and not scene.is_map:
        if is_companion(name) and scene.bands.wavelengths is None:
            raise quantity_refusal(name, "no spectra", "by its name", "the product's reflectance file")
        refuse_by_name(scene.name, name)
    return scene


def _magic(location: Location) -> bytes:
    if location.zarr_store() is not None:
        return b""
    require(location.path.is_file(), f"{location} is not a plain file. Give a scene's file, folder or zip.")
    try:
        with location.open() as file:
            magic = file.read(8)
    except OSError as error:
        raise damage_refusal(location, error) from error
    if not magic:
        raise damage_refusal(location, "it is empty (0 bytes)")
    return magic


def _only_scene(bundle: Location) -> Location:
    scenes, others = scenes_in(bundle)
    # An EnMAP product's folder stands for that product, whatever has been saved into it since.
    scenes = [file for file in scenes if enmap.product_of(file.name)] or scenes
    names = [file.name for file in scenes or others]
    if not scenes or bundle.path.suffix.lower() == ".safe":
        refuse_band_products(bundle.path)
    refuse_band_files(
        [file.path for file in scenes or others if file.path.suffix.lower() in kinds.SCENES and not file.member]
    )
    require(
        scenes, f"{bundle} holds {brief_list(names, 4) or 'nothing'}, and no scene. Give the scene itself, unpacked."
    )
    require(
        len(scenes) == 1,
        f"{bundle} holds {len(scenes)} scenes: {brief_list(names, 4)}. Give one of them"
        + (", or map them all into a folder." if bundle.is_folder else f", as /vsizip/{bundle}/{scenes[0].member}."),
    )
    return scenes[0]


def _data_of(header: Location) -> Location:
    require(header.member is None, f"{header} is only a header. Give its data file, or the zip.")
    require(
        not Header.read(header.on_disk()).is_library, f"{header} is a spectral library, not a scene. Use it as a table."
    )
    if not header.is_remote:
        return Location(data_file_of(header.path))
    names = [header.path.stem + suffix for suffix in kinds.FLAT_DATA]
    found = header.siblings("|".join(map(re.escape, names)), names)
    require(
        len(found) == 1, f"Found {len(found)} data files beside the header {header}. Give the URL of the data file."
    )
    return found[0]


def _read_sensor(location: Location, variable: str, reading: Reading) -> Scene | None:
    # Imported late: h5py takes a tenth of a second to load, which ENVI and GeoTIFF maps need not pay.
    from lvraster.sensors import aviris_netcdf, emit, neon, pace, prisma, tanager
    from lvraster.storage import hdf5

    sensors = (
        (prisma.is_prisma, partial(prisma.read_prisma, missing_codes=reading.prisma_errors)),
        (tanager.is_tanager, tanager.read_tanager),
        (emit.is_emit, emit.read_emit),
        (aviris_netcdf.is_aviris_netcdf, aviris_netcdf.read_aviris_netcdf),
        (pace.is_pace, pace.read_pace),
        (neon.is_neon, neon.read_neon),
    )
    with hdf5.open_hdf5(location) as file:
        scene = next((read(location, file) for recognises, read in sensors if recognises(file)), None)
        scene = scene and replace(scene, files=scene.files + hdf5.linked_files(file))
    if scene and variable and not re.search(r"(reflectance(_data)?|rhos|rrs)$", variable, re.I):
        raise LVRasterError(f"{variable} is not the reflectance of this {scene.format} scene. Give {location} itself.")
    return scene


def _read_arrays(location: Location, variable: str, is_hdf5: bool, reading: Reading) -> Scene:
    from lvraster.storage import hdf5

    if is_hdf5:
        with hdf5.open_hdf5(location) as file:
            groups = hdf5.netcdf_groups(file)
        if not groups:
            # Plain HDF5 names no dimensions.
            source = f'HDF5:"{location.on_disk()}"://{variable}' if variable else location
            scene = read_gdal(source, with_wavelengths=reading.with_wavelengths)
            return _unless_named_otherwise(scene, variable or location.name)
        variable = variable or groups[0]
    elif is_zarr(location.path) and is_zarr(location.path.parent) and not variable:
        location, variable = Location(location.path.parent), location.name
    # Imported late, since the sensors' own formats do without xarray.
    from lvraster.sensors.labelled_files import read_labelled

    return read_labelled(location, variable, with_wavelengths=reading.with_wavelengths)
