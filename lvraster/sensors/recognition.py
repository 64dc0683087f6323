"""Recognising a scene's format. A new sensor is one more reader, named here."""

import re
from pathlib import Path

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.scenes.scene import Layer, Scene, damage_refusal
from lvraster.sensors import enmap
from lvraster.sensors.envi import read_envi
from lvraster.storage.envi_header import header_of
from lvraster.storage.gdal import files_of_dataset, grid_of_dataset, open_gdal, pixels_of_dataset, read_gdal
from lvraster.storage.zips import Location, members_of

_HDF5_SUFFIXES = (".he5", ".h5", ".hdf5", ".nc")
_HDF5_MAGIC = b"\x89HDF"
# Formats that describe themselves, whatever ENVI header lies beside them.
_OWN_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"CDF\x01", b"CDF\x02", b"<VRT", b"\0\0\0\x0cjP", b"\x89PNG")


def read_format(name: str, *, with_wavelengths: bool = True) -> Scene:
    """Describe a scene without reading a pixel. Paths become absolute, so that workers find them."""
    path = Path(name).absolute()
    if not path.exists():
        is_gdal_name = re.match(r"/vsi|\w{2,}:", name)
        require(is_gdal_name, f"{name} does not exist. Check the path.")
        return read_gdal(name, with_wavelengths=with_wavelengths)
    _refuse_vectors(path)
    magic = _magic(path)
    if path.is_dir() or path.suffix.lower() == ".zip":
        return _read_bundle(path, _bundled_files(path))
    if magic.startswith(_HDF5_MAGIC) or path.suffix.lower() in _HDF5_SUFFIXES[:3]:
        return _read_hdf5(Location(path)) or read_gdal(Location(path), with_wavelengths=with_wavelengths)
    if enmap.enmap_metadata_among(siblings := enmap.enmap_siblings(path)):
        return _read_bundle(path, siblings)
    if not magic.startswith(_OWN_MAGIC) and (header := header_of(path)):
        return read_envi(path, header, with_wavelengths=with_wavelengths)
    return read_gdal(Location(path), with_wavelengths=with_wavelengths)


def read_layer(location: Location) -> Layer:
    """A mask: any raster, or an EMIT mask file."""
    require(location.path.is_file(), f"The mask {location} does not exist. Check the path.")
    _refuse_vectors(location.path)
    if _magic(location.path).startswith(_HDF5_MAGIC):
        from lvraster.sensors import emit
        from lvraster.storage import hdf5

        with hdf5.open_hdf5(location) as file:
            if emit.is_emit(file):
                return emit.read_emit_clouds(location, file)
    with open_gdal(location) as dataset:
        require(dataset.count == 1, f"The mask {location} has {dataset.count} bands, but must have one.")
        pixels = pixels_of_dataset(location, dataset)
        return Layer(pixels, grid_of_dataset(dataset), files_of_dataset(location, dataset), dataset.nodata)


def cloud_files(scene: Scene) -> list[Location]:
    """The product's own cloud masks."""
    path, files = Path(scene.name), []
    if scene.format == "EMIT L2A":
        mask = path.with_name(path.name.replace("_RFL_", "_MASK_"))
        files = [Location(mask)] if mask != path and mask.is_file() else []
    elif scene.format == "EnMAP L2A":
        files = enmap.enmap_cloud_files(enmap.enmap_siblings(path) or _bundled_files(path))
    require(
        files,
        f"Found no cloud mask with this {scene.format} scene. EnMAP has them as QL_QUALITY files and EMIT as an "
        "L2A_MASK file beside the scene. Give a mask raster with --mask instead.",
    )
    return files


def _refuse_vectors(path: Path) -> None:
    require(
        path.suffix.lower() not in (".gpkg", ".geojson", ".shp"),
        f"{path} is taken for points or polygons, but a raster is needed. Plots go with --reference, and an outline "
        "with --area.",
    )


def _magic(path: Path) -> bytes:
    if path.is_dir():
        return b""
    require(path.is_file(), f"{path} is not a plain file. Give a scene's file, folder or zip.")
    try:
        with path.open("rb") as file:
            magic = file.read(8)
    except OSError as error:
        raise LVRasterError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    if not magic:
        raise damage_refusal(path, "it is empty")
    return magic


def _bundled_files(path: Path) -> list[Location]:
    if path.is_dir():
        return [Location(file) for file in path.iterdir()]
    return [Location(path, member) for member in members_of(path)]


def _read_bundle(path: Path, files: list[Location]) -> Scene:
    """A product of several files: a zip, a folder, or an EnMAP image with its siblings."""
    metadata = enmap.enmap_metadata_among(files)
    cubes = [file for file in files if file.name.lower().endswith(_HDF5_SUFFIXES)]
    if len(metadata) == 1:
        return enmap.read_enmap(metadata[0], files)
    if len(cubes) == 1 and (scene := _read_hdf5(cubes[0])):
        return scene
    raise LVRasterError(
        f"{path} holds {brief_list(sorted(file.name for file in files), 4) or 'nothing'}, and not one PRISMA or "
        "EnMAP product. Give the scene's own file, unpacked."
    )


def _read_hdf5(location: Location) -> Scene | None:
    # Imported late: h5py takes a tenth of a second to load, which ENVI and GeoTIFF maps need not pay.
    from lvraster.sensors import aviris_netcdf, cf_netcdf, emit, neon, prisma
    from lvraster.storage import hdf5

    sensors = (
        (prisma.is_prisma, prisma.read_prisma),
        (emit.is_emit, emit.read_emit),
        (aviris_netcdf.is_aviris_netcdf, aviris_netcdf.read_aviris_netcdf),
        (neon.is_neon, neon.read_neon),
        (cf_netcdf.is_cf_cube, cf_netcdf.read_cf_cube),
    )
    with hdf5.open_hdf5(location) as file:
        return next((read(location, file) for recognises, read in sensors if recognises(file)), None)
