"""The xarray face of mapping: DataArrays in, Datasets out."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lvraster.errors import LVRasterError, require, warn, warnings_to
from lvraster.files.names import PathLike
from lvraster.files.publishing import check_outputs
from lvraster.mapping.output import Progress, write_maps
from lvraster.mapping.predict import LazyMaps, predict_all
from lvraster.mapping.reopened import as_predicted, own_attributes, without_fill
from lvraster.model.model import as_model
from lvraster.model.predict_options import PredictOptions
from lvraster.model.prediction import LAYERS, flag_attributes
from lvraster.scenes.cube import Cube
from lvraster.scenes.dataarray import APPLIED_OFFSET, MASKED_BY_VALUES, from_dataarray, is_zero_to_one, standard_array
from lvraster.scenes.georeference import GRID_MAPPING, grid_coordinates, grid_of
from lvraster.scenes.labelled import Packing
from lvraster.scenes.rotated import for_rioxarray, warn_if_mishandled
from lvraster.sensors.recognition import Reading, read_format
from lvraster.spectra.offsets import shift_of
from lvraster.storage.buckets import output_path
from lvraster.writers.formats import MapOptions, map_files, require_room
from lvraster.writers.staging import Description
from lvraster.writers.statistics import PixelCounts


def predict_scene(
    model: Any,
    cube: xr.DataArray | xr.Dataset,
    *,
    input_scale: float | None = None,
    input_offset: float | None = None,
    level: float | None = None,
    max_novelty: float | None = None,
    window: float | None = None,
    above: Iterable[float] | float | None = None,
) -> xr.Dataset:
    """Map a model over a cube, lazily.

    A few small patches are read at once, to refuse a wrong scale or an empty band before any real work.

    Parameters
    ----------
    model : Model or fitted LVIntervalRegressor
    cube : DataArray, or a Dataset with one cube
        From `open_scene`, or your own: dimensions y, x and bands in any order and chunking, with a
        `wavelength` coordinate. Bands are matched or resampled to the model's. A scale and offset among the
        attributes are applied. Each step of a further dimension, such as time, is mapped.
    input_scale, input_offset : float, optional
        The cube × scale + offset is on the scale of the training spectra. Fill stays fill.
    level : float, optional
        Of the intervals, if not the model's own.
    max_novelty : float, optional
        Leave out pixels with a higher novelty. They are flagged as both masked and novel.
    window : float, optional
        The side, in metres, of the square over which spectra are averaged around each pixel. By default that of the
        model's plots, unless those are whole fields or differ much. 0 maps single pixels.
    above : floats, optional
        For each value V, add a layer ``above_V``: the chance that a new measurement there exceeds V.

    Returns
    -------
    Dataset
        Float32 `prediction`, `lower`, `upper`, `half_width`, `novelty` and any chances, and uint8 `flags`.
    """
    options = PredictOptions(input_scale, max_novelty, window, input_offset, above)
    model, array = as_model(model).at_level(level), standard_array(cube)
    if array.ndim > 3:
        dim = array.dims[0]
        steps = [predict_scene(model, step, **vars(options)) for step in array]
        # The first step's grid stands for all, which spares computing the coordinates to compare them.
        layers = xr.concat(steps, dim, data_vars="all", coords="minimal", compat="override", join="override")
        return layers.assign_coords({name: along for name, along in array.coords.items() if along.dims == (dim,)})
    source = _with_bands_from_file(from_dataarray(array), array)
    if input_scale not in (None, 1) and np.allclose(Packing.of(array).gain, input_scale) and is_zero_to_one(source):
        warn(f"The cube's own scale of {input_scale:g} is applied already, so input_scale is not applied again.")
        options = replace(options, input_scale=None)
    if (shift := shift_of(options.input_scale, input_offset)) is not None:
        source = _with_offset(source, array, shift)
    return to_dataset(predict_all([model], source, options, None), source.files)


def _with_offset(cube: Cube, array: xr.DataArray, offset: float) -> Cube:
    """The cube with this offset in place of any that it has had already, as for a file."""
    more = np.reshape(offset - array.attrs.get(APPLIED_OFFSET, 0) - Packing.of(array).offset, (-1, 1, 1))
    if np.allclose(more, 0):
        return cube
    require(
        MASKED_BY_VALUES not in array.attrs,
        f"min_ndvi has masked this cube without its offset. Pass input_offset={offset:g} to open_scene as well.",
    )
    return replace(cube, values=cube.values + more.astype(np.float32))


def to_dataset(maps: LazyMaps, input_files: tuple[str, ...]) -> xr.Dataset:
    """One model's layers as a Dataset. `write_map` will not write over the input files."""
    (description,), values, encoding = maps.descriptions, maps.values[0], {"grid_mapping": GRID_MAPPING}
    variables = {
        name: xr.Variable(("y", "x"), values[index], attributes, encoding)
        for index, (name, attributes) in enumerate(description.layers.items())
    }
    variables["flags"] = xr.Variable(("y", "x"), values[-1].astype(np.uint8), flag_attributes(), encoding)
    layers = xr.Dataset(variables, grid_coordinates(maps.grid, values.chunks[1:]), description.provenance)
    layers.encoding["input_files"] = input_files
    return for_rioxarray(layers, maps.grid)


def _with_bands_from_file(cube: Cube, array: xr.DataArray) -> Cube:
    """rioxarray keeps the tags of a GeoTIFF's first band only, but it keeps the file's name and the bands' numbers."""
    if cube.bands.wavelengths is None and "rasterio_dtype" in array.encoding and "band" in array.coords:
        with suppress(LVRasterError, LookupError), warnings_to(lambda message: None):
            bands, numbers = read_format(array.encoding["source"], Reading()).bands, array["band"].values
            if bands.wavelengths is not None and numbers.dtype.kind == "i" and numbers.min() > 0:
                return replace(cube, bands=bands[numbers - 1])
    return cube


def write_map(
    layers: xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> PixelCounts:
    """Compute `predict_scene`'s layers and write them as a Cloud Optimized GeoTIFF (.tif) or CF NetCDF (.nc).

    Memory does not grow with the map, and the files appear whole or not at all. An active dask.distributed
    client does the computing.

    Parameters
    ----------
    layers : Dataset
        From `predict_scene` or `mosaic`, or one of lvraster's maps as xarray or rioxarray opens it.
    overwrite : bool
        Replace an existing map.
    progress : callable, optional
        Called with the share of blocks done.
    separate : bool
        One GeoTIFF for each layer: `path` holds the prediction, and ``<stem>_<layer>.tif`` the others.
    north_up, output_crs : optional
        Resample to a north-up grid, in the scene's CRS or this one, by nearest neighbour.
    compress : bool
        Deflate the layers: smaller where much is no data, and slower.

    Returns
    -------
    PixelCounts
        How many of the scene's pixels were mapped, and how many carry each flag.
    """
    maps, settings = from_dataset(layers), MapOptions(**options)
    path = output_path(path)
    files = map_files(path, list(maps.descriptions[0].layers), settings)
    inputs = [layers.attrs.get("input", ""), *layers.encoding.get("input_files", ())]
    check_outputs(files, overwrite=overwrite, inputs=inputs)
    require_room(maps.grid, len(maps.descriptions[0].layers), [path], settings)
    return write_maps(maps, [path], settings, None, progress)[0]


def from_dataset(given: xr.Dataset | xr.DataArray) -> LazyMaps:
    layers, provenance = as_predicted(given)
    grid = grid_of(layers["flags"])
    warn_if_mishandled(layers["flags"], grid)
    described = {name: own_attributes(layer.attrs) for name, layer in layers.items() if name != "flags"}
    arrays = [da.asarray(layers[name].data) for name in (*described, "flags")]
    values = da.map_blocks(
        _stack,
        *(array.rechunk(arrays[0].chunks) for array in arrays),
        is_in_order=tuple(described)[: len(LAYERS)] == LAYERS,
        new_axis=(0, 1),
        chunks=((1,), (len(arrays),), *arrays[0].chunks),
        meta=np.empty((0, 0, 0, 0), np.float32),
    )
    return LazyMaps(values, grid, [Description(described, provenance)])


def _stack(*blocks: np.ndarray, is_in_order: bool) -> np.ndarray:
    stacked = np.stack(blocks, dtype=np.float32)
    stacked = without_fill(stacked) if is_in_order else stacked
    flags = stacked[-1]
    # rioxarray fills the corners of a reprojected byte layer with 255.
    flags[flags == 255] = np.nan
    require(
        not np.any(flags % 1 > 0),
        "The flags are fractional, so the layers have been averaged, and averaged bounds are no interval. "
        "Resample by nearest neighbour.",
    )
    return stacked[None]
