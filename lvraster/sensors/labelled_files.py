"""NetCDF and Zarr of no known sensor, read as xarray would. GDAL takes axes by order, and trusts a stale transform."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.scenes.dimensions import roles_of
from lvraster.scenes.georeference import grid_of, transform_of_subset
from lvraster.scenes.labelled import (
    FILL_KEYS,
    Packing,
    as_unsigned,
    bands_of,
    cube_array,
    cube_variables,
    refuse_other_quantities,
    with_coordinates,
)
from lvraster.scenes.rotated import warn_if_mishandled
from lvraster.scenes.scene import AlteredPixels, Pixels, Scene, damage_refusal
from lvraster.storage.arrays import Container, NamedArrays, container_of
from lvraster.storage.gdal_scenes import aux_of
from lvraster.storage.hdf5 import open_hdf5
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.sidecars import placing_in, settled
from lvraster.storage.zips import Location

_PACKING_KEYS = (*FILL_KEYS, "scale_factor", "add_offset", "_Unsigned")

# GDAL leaves its sidecar within a Zarr folder. A temporary filter would not be safe among threads.
warnings.filterwarnings("ignore", "Object at pam.aux.xml")


@dataclass(frozen=True)
class _Restored(AlteredPixels):
    """Undoes what a container's limits or a writer's habits did. `upside_down` is the number of rows, or 0."""

    is_unsigned: bool
    upside_down: int

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        if height := self.upside_down:
            values = self.pixels.read(slice(height - rows.stop, height - rows.start), columns, wanted)[:, ::-1]
        else:
            values = self.pixels.read(rows, columns, wanted)
        return as_unsigned(values) if self.is_unsigned else values


def read_labelled(location: Location, inner: str, *, with_wavelengths: bool) -> Scene:
    """`inner` is a variable's path within the file, or a group's with a slash at the end, or empty."""
    group, _, variable = inner.rpartition("/")
    container = container_of(location)
    is_zarr = container == "zarr"
    with _opened(location, container, group) as dataset:
        require(
            not variable or variable in dataset,
            f"{location} has no variable {variable}, only {brief_list(list(dataset.data_vars))}. Check the name.",
        )
        advice = (
            f'Give one of them as {"ZARR" if is_zarr else "NETCDF"}:"{location.label}":{group and group + "/"}NAME.'
        )
        names = [variable] if variable else cube_variables(dataset, str(location), advice)
        for stored in map(dataset.variables.__getitem__, names):
            # The pixels are read past xarray's decoding, so the packing that it has set aside applies.
            stored.attrs |= {key: stored.encoding[key] for key in _PACKING_KEYS if key in stored.encoding}
        array = cube_array(dataset, names)
        require(
            array.ndim == 3,
            f"{location} holds {array.shape[0]} steps of {array.dims[0]}, but a scene is one. Save each on its own, or "
            "in Python give the Dataset to predict_scene, which maps them all.",
        )
        refuse_other_quantities(array, str(location), location.name)
        bands, grid, packing = bands_of(array, with_wavelengths=with_wavelengths), grid_of(array), Packing.of(array)
        warn_if_mishandled(array, grid)
        pixels = _pixels(location, container, group, [dataset[name] for name in names], array.shape)
        # GDAL stores a north-up raster from the bottom up.
        rows = grid.shape[0] if "GDAL" in dataset.attrs and grid.transform.e > 0 and not grid.is_rotated else 0
    if rows:
        grid = replace(grid, transform=transform_of_subset(grid.transform, np.arange(rows)[::-1], np.arange(2)))
    scene = Scene(
        location.label,
        "Zarr" if is_zarr else "NetCDF",
        (location.path,),
        bands,
        grid,
        _Restored(pixels, packing.is_unsigned, rows),
        packing.gain,
        packing.offset,
        packing.nodata,
        is_map="lvraster_version" in array.attrs,
    )
    if not (sidecar := aux_of(file := location.among_sidecars())).is_file():
        return scene
    if is_zarr:
        # A Zarr folder is as old as its oldest entry, since saving the sidecar touches the folder itself.
        file = min(file.iterdir(), key=lambda path: path.stat().st_mtime_ns)
    return settled(scene, file, placing_in(sidecar), sidecar)


@contextmanager
def _opened(location: Location, container: Container, group: str) -> Iterator[xr.Dataset]:
    """A group, with the coordinates that the groups above it hold."""
    path = PurePosixPath("/", group)
    options: dict[str, Any] = {"engine": container, "chunks": {}, "decode_times": False, "decode_timedelta": False}
    options |= {"consolidated": False} if container == "zarr" else {}
    with ExitStack() as stack:

        def open_group(level: PurePosixPath) -> xr.Dataset:
            within: dict[str, Any] = {"group": str(level)} if level.name else {}
            by_ranges = location.is_remote and container == "h5netcdf"
            source: Any = stack.enter_context(location.open()) if by_ranges else location.zarr_store()
            source = location.on_disk() if source is None else source
            return with_coordinates(stack.enter_context(xr.open_dataset(source, **options, **within)))

        try:
            dataset, *above = map(open_group, (path, *path.parents))
        except LVRasterError:
            raise
        except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise damage_refusal(location, error) from error
        for parent in above:
            shared = [name for name, along in parent.coords.items() if set(along.dims) <= set(dataset.dims)]
            dataset = dataset.assign_coords({name: parent.variables[name] for name in shared if name not in dataset})
        yield dataset


def _pixels(
    location: Location, container: Container, group: str, arrays: list[xr.DataArray], shape: tuple[int, ...]
) -> Pixels:
    axes = tuple((f"{group}/{array.name}", "".join(roles_of(array).values())) for array in arrays)
    (name, letters), first = axes[0], arrays[0]
    if container == "h5netcdf" and sorted(letters) == ["b", "x", "y"]:
        with open_hdf5(location) as file:
            return cube_pixels(location, file[name], letters)
    y, x = (first.dims[letters.index(letter)] for letter in "yx")
    chunks = first.encoding.get("preferred_chunks", {})
    pixels = NamedArrays(location, container, axes, (chunks.get(y, 1), chunks.get(x, first.sizes[x])))
    depth = chunks.get(first.dims[letters.index("b")], 1) if "b" in letters else 1
    return pixels.chunked(shape, depth) if chunks else pixels
