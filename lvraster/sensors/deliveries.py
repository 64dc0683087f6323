"""Telling the scenes in a delivery from its other files."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import filterfalse
from pathlib import Path

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files import kinds
from lvraster.files.names import PathLike, identity
from lvraster.files.urls import as_path, is_url, shown
from lvraster.scenes.quantities import quantity_named
from lvraster.sensors import enmap, envi
from lvraster.storage.envi_header import data_file_of
from lvraster.storage.gdal import open_gdal
from lvraster.storage.remote import listed
from lvraster.storage.zips import Location, members_of

_PICTURE = "a picture"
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
    names = list(dict.fromkeys(map(str, inputs)))
    for name in filterfalse(is_url, names):
        if Path(name).is_dir() and not is_zarr(Path(name)) and Path(name).suffix.lower() != ".safe":
            scenes, others = scenes_in(Path(name))
            given += [str(scene.path) for scene in scenes] if len(scenes) > 1 else [name]
            passed |= {str(other.path): reason for other, reason in others.items()}
        else:
            given.append(name)
    files = {name: Location(Path(name).absolute()) for name in given}
    reasons = _reasons([file for file in files.values() if file.path.exists()], _identity)
    passed |= {name: reasons[file] for name, file in files.items() if file in reasons}
    kept = [name for name in files if files[name] not in reasons]
    passed = {name: reason for name, reason in passed.items() if name not in kept}
    urls, passed_urls = _sort_out_urls(list(filter(is_url, names)))
    return kept + urls, passed | passed_urls


def _sort_out_urls(given: list[str]) -> tuple[list[str], dict[str, str]]:
    """Sort out URLs by their names alone. A prefix or a pattern stands for the scenes under it."""
    files = {url: Location(as_path(url)) for name in given for url in listed(name)}
    require(
        len(set(files.values())) == len(files),
        "Some URLs differ only in their query, so their maps could not be told apart. Give each in a run of its own.",
    )
    names = {file.path for file in files.values()}
    reasons = {
        file: "the same scene as its data file"
        for file in files.values()
        if file.path.suffix.lower() == ".hdr"
        and any(file.path.with_suffix(end) in names for end in (*kinds.FLAT_DATA, *kinds.SCENES))
    }
    reasons |= _reasons(
        [file for file in files.values() if file not in reasons], lambda file: enmap.product_of(file.name) or file
    )
    passed = {shown(url): reasons[file] for url, file in files.items() if file in reasons}
    return [url for url, file in files.items() if file not in reasons], passed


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
            name.suffix not in (".hdr", ".sli", *kinds.TABLES) and {f"{name}.hdr", f"{name.stem}.hdr"} & headers
        )
        return bool(
            has_header or name.suffix in (*kinds.SCENES, ".safe") or enmap.product_of(file.name) or is_zarr(file.path)
        )

    candidates = list(filter(may_be_scene, files))
    folders = [file.path for file in files if file.path.is_dir() and file not in candidates]
    if folders and not candidates:
        candidates = [scene for folder in folders for scene in scenes_in(folder)[0]]
        files = [file for file in files if file.path not in folders]
    others = {file: "a folder" if file.path in folders else "not a scene" for file in files if file not in candidates}
    if len(candidates) > 1:
        kind_of = {file: kind for file in candidates if (kind := _other_kind(file))}
        # A drone's scenes may all be pictures.
        are_all_other = len(kind_of) == len(candidates)
        others |= {file: kind for file, kind in kind_of.items() if not (are_all_other and kind == _PICTURE)}
    others |= _reasons([file for file in candidates if file not in others], _identity)
    return [file for file in candidates if file not in others], others


def _other_kind(file: Location) -> str | None:
    """Users and vendors keep maps, masks and pictures beside their scenes, under any name."""
    if file.member is None and file.path.suffix.lower() in (*kinds.MAPS, ".jp2"):
        with suppress(LVRasterError), open_gdal(file) as dataset:
            is_image = dataset.driver != "netCDF"
            if (is_image and dataset.count == 1) or any(key.endswith("lvraster_version") for key in dataset.tags()):
                return "a map or a mask"
            if is_image and dataset.count in (3, 4) and dataset.dtypes[0] == "uint8":
                return _PICTURE
    return None


def _reasons(files: list[Location], scene_of: Callable[[Location], object]) -> dict[Location, str]:
    """Why to pass over some of these files. If that would be all of them, each is left to say what it is."""
    reasons: dict[Location, str] = {}
    firsts: dict[object, Location] = {}
    quantities = {
        file: None if file.name.lower().endswith(kinds.TABLES) else quantity_named(file.name) for file in files
    }
    for file in files:
        if is_companion(file.name) or quantities[file] == "uncertainty":
            reasons[file] = "holds no reflectance"
        elif _is_no_data(file.name):
            reasons[file] = "not a scene"
        elif (first := firsts.setdefault(scene_of(file), file)) != file:
            reasons[file] = f"the same scene as {first.name}"
    # Radiance without its reflectance is a scene that cannot be mapped, which must not go unnoticed.
    corrected = {_acquisition(file.name) for file in firsts.values() if quantities[file] != "radiance"}
    for file in files:
        if quantities[file] == "radiance" and _acquisition(file.name) in corrected:
            reasons[file] = "holds no reflectance"
    return reasons if len(reasons) < len(files) else {}


def _is_no_data(name: str) -> bool:
    return bool(name.lower().endswith(kinds.NOT_DATA) or re.match(_README, name, re.I)) and not enmap.product_of(name)


def _identity(file: Location) -> object:
    """The same for a header and its data, for an EnMAP image and its metadata, and for two spellings of a name."""
    if file.member is None and file.path.suffix.lower() == ".hdr":
        with suppress(LVRasterError):
            file = Location(data_file_of(file.path))
    product = enmap.product_of(file.name)
    return (file.path.parent, product) if product else (identity(file.path), file.name.casefold(), file.member)


def _acquisition(name: str) -> str:
    """The date and time in a name, or else what comes before its last part."""
    time = re.search(r"\d{8}[t_]?\d{6}|f\d{6}t\d+p\d+r\d+", name.lower())
    return time[0] if time else re.sub(r"[-_]?[a-z0-9]*(\.\w+)?$", "", name.lower())
