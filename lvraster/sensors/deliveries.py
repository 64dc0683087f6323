"""Telling the scenes in a delivery from its other files."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from lvraster.errors import LVRasterError, brief_list, warn
from lvraster.files import kinds
from lvraster.files.names import PathLike
from lvraster.scenes.quantities import quantity_named
from lvraster.sensors import enmap, envi
from lvraster.storage.envi_header import data_file_of
from lvraster.storage.gdal import open_gdal
from lvraster.storage.zips import Location, members_of

_OTHER_FILES = (
    r"(.*[._-])?readme|.*\.(xml|ovr|msk|qml|prj|tfw|tifw|wld|j2w|sta|enp|json|ya?ml|md5|sha\d*|dmrpp|log|pdf|html?"
    r"|png|jpe?g|km[lz]|gpkg|geojson|shp|shx|dbf|cpg|lvm)$"
)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def is_companion(name: str) -> bool:
    """Whether a sensor delivers a raster of this name that holds no spectra."""
    return any(re.match(sensor.OTHER_FILES, name, re.I) for sensor in (envi, enmap))


def sort_out(names: Iterable[PathLike]) -> tuple[list[str], dict[str, str]]:
    """The inputs to read, and the reason for passing over each of the rest. A folder stands for its scenes."""
    given: list[str] = []
    passed: dict[str, str] = {}
    for name in dict.fromkeys(map(str, names)):
        if Path(name).is_dir() and not is_zarr(Path(name)):
            scenes, others = scenes_in(Path(name))
            given += [str(scene.path) for scene in scenes] if len(scenes) > 1 else [name]
            passed |= {str(other.path): reason for other, reason in others.items()}
        else:
            given.append(name)
    files = {name: Location(Path(name).absolute()) for name in given}
    reasons = _reasons([file for file in files.values() if file.path.exists()])
    passed |= {name: reasons[file] for name, file in files.items() if file in reasons}
    kept = [name for name in files if files[name] not in reasons]
    return kept, {name: reason for name, reason in passed.items() if name not in kept}


def warn_of_passed(passed: dict[str, str]) -> None:
    if passed:
        warn(f"Passed over {brief_list([f'{Path(name).name} ({reason})' for name, reason in passed.items()])}.")


def scenes_in(bundle: Path) -> tuple[list[Location], dict[Location, str]]:
    """The scenes in a folder or zip, and what each of its other files is."""
    if bundle.is_dir():
        files = [Location(path) for path in sorted(bundle.iterdir()) if not path.name.startswith(".")]
    else:
        files = [Location(bundle, member) for member in sorted(members_of(bundle))]
    headers = {file.name.lower() for file in files if file.name.lower().endswith(".hdr")}

    def may_be_scene(file: Location) -> bool:
        name = Path(file.name.lower())
        has_header = (
            name.suffix not in (".hdr", ".csv", ".txt", ".sli") and {f"{name}.hdr", f"{name.stem}.hdr"} & headers
        )
        return bool(has_header or name.suffix in kinds.SCENES or enmap.product_of(file.name) or is_zarr(file.path))

    candidates = list(filter(may_be_scene, files))
    folders = [file.path for file in files if file.path.is_dir() and file not in candidates]
    if folders and not candidates:
        candidates = [scene for folder in folders for scene in scenes_in(folder)[0]]
        files = [file for file in files if file.path not in folders]
    others = {file: "a folder" if file.path in folders else "not a scene" for file in files if file not in candidates}
    if len(candidates) > 1:
        others |= {file: "a map or a mask" for file in candidates if _is_map_or_mask(file)}
    others |= _reasons([file for file in candidates if file not in others])
    return [file for file in candidates if file not in others], others


def _is_map_or_mask(file: Location) -> bool:
    """Users keep these beside their scenes, under any name."""
    if file.member is None and file.path.suffix.lower() in (".tif", ".tiff", ".nc"):
        with suppress(LVRasterError), open_gdal(file) as dataset:
            is_one_band = dataset.driver == "GTiff" and dataset.count == 1
            return is_one_band or any(key.endswith("lvraster_version") for key in dataset.tags())
    return False


def _reasons(files: list[Location]) -> dict[Location, str]:
    """Why to pass over some of these files. If that would be all of them, each is left to say what it is."""
    reasons: dict[Location, str] = {}
    firsts: dict[object, Location] = {}
    quantities = {
        file: None if file.name.lower().endswith(kinds.TABLES) else quantity_named(file.name) for file in files
    }
    for file in files:
        if is_companion(file.name) or quantities[file] == "uncertainty":
            reasons[file] = "holds no reflectance"
        elif re.match(_OTHER_FILES, file.name, re.I) and not enmap.product_of(file.name):
            reasons[file] = "not a scene"
        elif (first := firsts.setdefault(_identity(file), file)) != file:
            reasons[file] = f"the same scene as {first.name}"
    # Radiance without its reflectance is a scene that cannot be mapped, which must not go unnoticed.
    corrected = {_acquisition(file.name) for file in firsts.values() if quantities[file] != "radiance"}
    for file in files:
        if quantities[file] == "radiance" and _acquisition(file.name) in corrected:
            reasons[file] = "holds no reflectance"
    return reasons if len(reasons) < len(files) else {}


def _identity(file: Location) -> object:
    """The same for a header and its data, and for an EnMAP image and its metadata."""
    if file.member is None and file.path.suffix.lower() == ".hdr":
        with suppress(LVRasterError):
            file = Location(data_file_of(file.path))
    product = enmap.product_of(file.name)
    return (file.path.parent, product) if product else file


def _acquisition(name: str) -> str:
    """The date and time in a name, or else what comes before its last part."""
    time = re.search(r"\d{8}[t_]?\d{6}|f\d{6}t\d+p\d+r\d+", name.lower())
    return time[0] if time else re.sub(r"[-_]?[a-z0-9]*(\.\w+)?$", "", name.lower())
