"""The xarray face of mapping: DataArrays in, Datasets out."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lvraster.atomic import PathLike, check_outputs
from lvraster.errors import require
from lvraster.mapping.novelty_limit import require_limit
from lvraster.mapping.output import Progress, write_maps
from lvraster.mapping.predict import LazyMaps, predict_all
from lvraster.model.model import as_model
from lvraster.model.prediction import flag_attributes
from lvraster.scenes.dataarray import from_dataarray
from lvraster.scenes.georeference import GRID_MAPPING, grid_coordinates, grid_of
from lvraster.writers.formats import MapOptions, map_files
from lvraster.writers.staging import Description
from lvraster.writers.statistics import PixelCounts


def predict_scene(
    model: Any, cube: xr.DataArray, *, input_scale: float | None = None, max_novelty: float | None = None
) -> xr.Dataset:
    """Map a model over a cube, lazily.

    A few small patches are read at once, to refuse a wrong scale or an empty band before any real work.

    Parameters
    ----------
    model : Model or fitted LVIntervalRegressor
    cube : DataArray
        From `open_scene`, or your own: dimensions y, x and bands in any order and chunking, with a
        `wavelength` coordinate. Bands are matched or resampled to the model's.
    input_scale : float, optional
        A factor that brings the cube to the scale of the training spectra.
    max_novelty : float, optional
        Leave out pixels with a higher novelty. They are flagged as both masked and novel.

    Returns
    -------
    Dataset
        Float32 `prediction`, `lower`, `upper`, `half_width` and `novelty`, and uint8 `flags`, on the cube's grid.
    """
    require_limit(max_novelty)
    source = from_dataarray(cube)
    maps = predict_all([as_model(model)], source, input_scale, max_novelty, None)
    (description,), values, encoding = maps.descriptions, maps.values[0], {"grid_mapping": GRID_MAPPING}
    variables = {
        name: xr.Variable(("y", "x"), values[index], attributes, encoding)
        for index, (name, attributes) in enumerate(description.layers.items())
    }
    variables["flags"] = xr.Variable(("y", "x"), values[-1].astype(np.uint8), flag_attributes(), encoding)
    layers = xr.Dataset(variables, grid_coordinates(maps.grid, values.chunks[1:]), description.provenance)
    layers.encoding["input_files"] = source.files
    return layers


def write_map(
    layers: xr.Dataset, path: PathLike, *, overwrite: bool = False, progress: Progress | None = None, **options: Any
) -> PixelCounts:
    """Compute `predict_scene`'s layers and write them as a Cloud Optimized GeoTIFF (.tif) or CF NetCDF (.nc).

    Memory does not grow with the map, and the files appear whole or not at all. An active dask.distributed
    client does the computing.

    Parameters
    ----------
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
    files = map_files(Path(path), list(maps.descriptions[0].layers), settings)
    check_outputs(
        files, overwrite=overwrite, inputs=[layers.attrs.get("input", ""), *layers.encoding.get("input_files", ())]
    )
    return write_maps(maps, [Path(path)], settings, None, progress)[0]


def from_dataset(layers: xr.Dataset) -> LazyMaps:
    require(
        isinstance(layers, xr.Dataset) and "flags" in layers and len(layers) > 1,
        "A map needs predict_scene's Dataset, with `flags` and at least one other layer.",
    )
    described = {str(name): dict(layer.attrs) for name, layer in layers.items() if name != "flags"}
    arrays = [da.asarray(layers[name].transpose("y", "x").data) for name in (*described, "flags")]
    values = da.map_blocks(
        _stack,
        *(array.rechunk(arrays[0].chunks) for array in arrays),
        new_axis=(0, 1),
        chunks=((1,), (len(arrays),), *arrays[0].chunks),
        meta=np.empty((0, 0, 0, 0), np.float32),
    )
    return LazyMaps(values, grid_of(layers["flags"]), [Description(described, dict(layers.attrs))])


def _stack(*blocks: np.ndarray) -> np.ndarray:
    stacked = np.stack(blocks, dtype=np.float32)
    flags = stacked[-1]
    # rioxarray fills the corners of a reprojected byte layer with 255.
    flags[flags == 255] = np.nan
    require(
        not np.any(flags % 1 > 0),
        "The flags are fractional, so the layers have been averaged, and averaged bounds are no interval. "
        "Resample by nearest neighbour.",
    )
    return stacked[None]
