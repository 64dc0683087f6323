"""Opening HDF5 and NetCDF-4, and reading their attributes."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lvraster.errors import LVRasterError
from lvraster.scenes.scene import damage_refusal
from lvraster.storage.zips import Location


@contextmanager
def open_hdf5(location: Location) -> Iterator[h5py.File]:
    """Open for reading. Anything missing or malformed inside becomes one clear refusal."""
    try:
        with (
            location.open() if location.is_remote else nullcontext(location.on_disk()) as source,
            h5py.File(source, "r") as file,
        ):
            yield file
    except LVRasterError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError, zlib.error) as error:
        raise damage_refusal(location, error) from error


def scalar(value: Any) -> Any:
    """A plain number or text from an attribute or a small dataset, however its writer wrapped it."""
    item = np.asarray(value[()] if isinstance(value, h5py.Dataset) else value).ravel()[0]
    item = item.item() if isinstance(item, np.generic) else item
    return item.decode(errors="replace").strip("\0 ") if isinstance(item, bytes) else item


def cf_encoding(dataset: h5py.Dataset) -> dict[str, Any]:
    """A `Scene`'s gain, offset and nodata from a NetCDF variable's attributes."""
    attributes = dataset.attrs
    return {
        "gain": float(scalar(attributes.get("scale_factor", 1.0))),
        "offset": float(scalar(attributes.get("add_offset", 0.0))),
        "nodata": tuple(float(scalar(attributes[key])) for key in ("_FillValue", "missing_value") if key in attributes),
    }


def linked_files(file: h5py.File) -> tuple[Path, ...]:
    """The other files that this one's external links lead to."""
    found: list[Path] = []

    def note(name: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink) and name in file and (item := file.get(name)) is not None:
            found.append(Path(item.file.filename).absolute())

    file.visititems_links(note)
    return tuple(found)


def netcdf_groups(file: h5py.File) -> list[str]:
    """The groups that hold rasters with named dimensions, as NetCDF's are. The root is ``"/"``."""
    groups: dict[str, None] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and "DIMENSION_LIST" in item.attrs:
            groups[item.name.rpartition("/")[0] + "/"] = None

    file.visititems(note)
    return sorted(groups)
