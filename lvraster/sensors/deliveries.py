"""Telling the scenes in a delivery from its other files."""

import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files import kinds
from lvraster.files.names import PathLike, identity
from lvraster.files.urls import is_url, shown
from lvraster.scenes.quantities import quantity_named
from lvraster.sensors import enmap, envi
from lvraster.storage.envi_header import data_file_of
from lvraster.storage.gdal import open_gdal
from lvraster.storage.listing import Listed
from lvraster.storage.zips import Location

_MAP, _PICTURE = "a map or a mask", "a picture"
_README = r"(.*[._-])?readme"
# Planet's pictures and usable-data masks, for Tanager as for its other sensors.
_PLANET_FILES = r"\d{8}_\d{6}_.*_(visual|udm2?|thumb|geolocation_array)(_clip)?\."


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def is_companion(name: str) -> bool:
    """Whether a sensor delivers a raster of this name that holds no spectra."""
    return any(re.match(pattern, name, re.I) for pattern in (envi.OTHER_FILES, enmap.OTHER_FILES, _PLANET_FILES))


def sort_out(inputs: Iterable[PathLike]) -> tuple[list[str], dict[str, str]]:
    """The inputs to read, and the reason for passing over each of the rest. A folder stands for its scenes."""
    given: list[str] = []
    passed: dict[str, str] = {}
    for name in dict.fromkeys(map(str, inputs)):
        place = Listed.at(name) if is_url(name) else Location(Path(name))
        if place.is_folder and not is_zarr(place.path) and place.path.suffix.lower() != ".safe":
            scenes, others = scenes_in(place)
            given += [scene.address for scene in scenes] if len(scenes) > 1 else [name]
            passed |= {other.label: reason for other, reason in others.items()}
        else:
            given.append(name)
    files = {name: Listed.at(name) if is_url(name) else Location(Path(name).absolute()) for name in given}
    require(
        len(set(map(shown, files))) == len(files),
        "Some URLs differ only in their query, so their maps could not be told apart. Give each in a run of its own.",
    )
    reasons = _reasons([file for file in files.values() if file.is_remote or file.path.exists()])
    passed |= {shown(name): reasons[file] for name, file in files.items() if file in reasons}
    kept = [name for name in files if files[name] not in reasons]
    return kept, {name: reason for name, reason in passed.items() if name not in kept}


def warn_of_passed(passed: dict[str, str]) -> None:
    if passed:
        warn(f"Passed over {brief_list([f'{Path(name).name} ({reason})' for name, reason in passed.items()])}.")


def scenes_in(bundle: Location) -> tuple[list[Location], dict[Location, str]]:
    """The scenes in a folder, prefix or zip, and what each of its other files is."""
    files = bundle.contents()
    headers = {file.name.lower() for file in files if file.name.lower().endswith(".hdr")}

    def may_be_scene(file: Location) -> bool:
        name = Path(file.name.lower())
        has_header = (
            name.suffix not in (".hdr", ".sli", *kinds.TABLES) and {f"{name}.hdr", f"{name.stem}.hdr"} & headers
        )
        return bool(
            has_header
            or name.suffix in (*kinds.SCENES, ".safe", ".zarr")
            or enmap.product_of(file.name)
            or is_zarr(file.path)
        )

    candidates = list(filter(may_be_scene, files))
    folders = [file for file in files if file.is_folder and file not in candidates]
    if folders and not candidates:
        candidates = [scene for folder in folders for scene in scenes_in(folder)[0]]
        files = [file for file in files if file not in folders]
    others = {file: "a folder" if file in folders else "not a scene" for file in files if file not in candidates}
    if len(candidates) > 1:
        # In a bucket, each look is a request.
        with ThreadPoolExecutor(16 if bundle.is_remote else 1) as lookers:
            found = zip(candidates, lookers.map(_other_kind, candidates), strict=True)
        kind_of = {file: kind for file, kind in found if kind}
        # A drone's scenes may all be pictures.
        are_all_other = len(kind_of) == len(candidates)
        others |= {file: kind for file, kind in kind_of.items() if not (are_all_other and kind == _PICTURE)}
    others |= _reasons([file for file in candidates if file not in others])
    return [file for file in candidates if file not in others], others


def _other_kind(file: Location) -> str | None:
    """Users and vendors keep maps, masks and pictures beside their scenes, under any name."""
    if file.is_remote and file.path.suffix.lower() == ".nc":
        from lvraster.storage.hdf5 import open_hdf5

        # GDAL cannot read NetCDF by ranges.
        with suppress(LVRasterError), open_hdf5(file) as arrays:
            return _MAP if "lvraster_version" in arrays.attrs else None
    elif file.member is None and file.path.suffix.lower() in (*kinds.MAPS, ".jp2"):
        with suppress(LVRasterError), open_gdal(file) as dataset:
            is_image = dataset.driver != "netCDF"
            if (is_image and dataset.count == 1) or any(key.endswith("lvraster_version") for key in dataset.tags()):
                return _MAP
            if is_image and dataset.count in (3, 4) and dataset.dtypes[0] == "uint8":
                return _PICTURE
    return None


def _reasons(files: list[Location]) -> dict[Location, str]:
    """Why to pass over some of these files. If that would be all of them, each is left to say what it is."""
    reasons: dict[Location, str] = {}
    firsts: dict[object, Location] = {}
    described = {
        f"{name}.hdr".lower(): file
        for file in files
        if file.is_remote and file.path.suffix.lower() in (*kinds.FLAT_DATA, *kinds.SCENES)
        for name in (file.path, file.path.parent / file.path.stem)
    }
    quantities = {
        file: None if file.name.lower().endswith(kinds.TABLES) else quantity_named(file.name) for file in files
    }
    # At a URL, data is opened sooner by its own name than by its header's.
    for file in sorted(files, key=lambda file: str(file.path).lower() in described):
        if is_companion(file.name) or quantities[file] == "uncertainty":
            reasons[file] = "holds no reflectance"
        elif _is_no_data(file.name):
            reasons[file] = "not a scene"
        elif (first := firsts.setdefault(_identity(file, described), file)) != file:
            reasons[file] = f"the same scene as {first.name}"
    # Radiance without its reflectance is a scene that cannot be mapped, which must not go unnoticed.
    corrected = {_acquisition(file.name) for file in firsts.values() if quantities[file] != "radiance"}
    for file in files:
        if quantities[file] == "radiance" and _acquisition(file.name) in corrected:
            reasons[file] = "holds no reflectance"
    return reasons if len(reasons) < len(files) else {}


def _is_no_data(name: str) -> bool:
    return bool(name.lower().endswith(kinds.NOT_DATA) or re.match(_README, name, re.I)) and not enmap.product_of(name)


def _identity(file: Location, described: dict[str, Location]) -> object:
    """The same for a header and its data, for an EnMAP image and its metadata, and for two spellings of a name.

    `described` gives the remote data files by their headers' names.
    """
    if file.is_remote:
        file = described.get(str(file.path).lower(), file)
    elif file.member is None and file.path.suffix.lower() == ".hdr":
        with suppress(LVRasterError):
            file = Location(data_file_of(file.path))
    if product := enmap.product_of(file.name):
        return file.path.parent, product
    return file if file.is_remote else (identity(file.path), file.name.casefold(), file.member)


def _acquisition(name: str) -> str:
    """The date and time in a name, or else what comes before its last part."""
    time = re.search(r"\d{8}[t_]?\d{6}|f\d{6}t\d+p\d+r\d+", name.lower())
    return time[0] if time else re.sub(r"[-_]?[a-z0-9]*(\.\w+)?$", "", name.lower())
