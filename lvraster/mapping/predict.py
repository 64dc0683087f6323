"""Broadcasting models over a cube with dask's `map_blocks`."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from lvraster.georeference import GRID_MAPPING, grid_coordinates, grid_of
from lvraster.mapping.blocks import BlockMapper
from lvraster.mapping.cluster import active_client, check_workers, require_visible
from lvraster.model.model import Model, as_model
from lvraster.model.prediction import LAYERS, flag_attributes
from lvraster.model.predictor import Predictor
from lvraster.readers.survey import bands_of, standard_cube, survey
from lvraster.spectra.matching import BandMatch, match_bands
from lvraster.version import __version__

# Below this many values a cube takes no noticeable time, so it gets float64 whatever the model.
_FLOAT32_FROM_VALUES = 2**24
# A fifth of the 0.1 % of a half-width that maps promise, because only a sample is compared.
_FLOAT32_TOLERANCE = 2e-4


def predict_scene(model: Any, cube: xr.DataArray, *, input_scale: float | None = None) -> xr.Dataset:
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

    Returns
    -------
    Dataset
        Float32 `prediction`, `lower`, `upper`, `half_width` and `novelty`, and uint8 `flags`, on the cube's grid.
    """
    import rioxarray  # noqa: F401  (registers the .rio accessor)

    return predict_all([as_model(model)], cube, input_scale, None)[0]


def predict_all(
    models: Sequence[Model], cube: xr.DataArray, input_scale: float | None, scheduler: str | None
) -> list[xr.Dataset]:
    """Datasets that share one graph, so that computing them together reads the cube once."""
    cube = standard_cube(cube)
    coordinates, bands = grid_coordinates(grid_of(cube)), bands_of(cube)
    matches = [match_bands(bands, model.bands) for model in models]
    if client := active_client(scheduler):
        check_workers(client)
        require_visible(client, cube.attrs.get("files", ()))
    found = survey(cube, bands.good, scheduler)
    if any(found.empty_bands[match.map.sources].any() for match in matches):
        found = found if found.is_complete else survey(cube, bands.good, scheduler, whole=True)
        bands = bands.without(found.empty_bands)
        matches = [match_bands(bands, model.bands) for model in models]
    predictors = []
    for model, match in zip(models, matches, strict=True):
        model.check_scale(found.sample, match, input_scale)
        predictors.append(_predictor(model, match, input_scale, found.sample, cube.size))
    for match in {match.caveat: match for match in matches}.values():
        match.announce()
    mapper = BlockMapper(predictors, [match.map.sources for match in matches], bands.good)
    mapped = _map_blocks(mapper, cube, len(models))
    return [
        _dataset(layers, model, coordinates, _provenance(model, cube, match, input_scale))
        for layers, model, match in zip(mapped, models, matches, strict=True)
    ]


def _predictor(
    model: Model, match: BandMatch, input_scale: float | None, sample: np.ndarray, size: int
) -> Predictor:
    """Float32 is twice as fast, and is used where it agrees with float64 on the scene's own spectra."""
    exact = model.predictor(match, input_scale, np.float64)
    if size < _FLOAT32_FROM_VALUES or sample.dtype == np.float64 or not sample.size:
        return exact
    quick, rows = model.predictor(match, input_scale, np.float32), sample.T[:: sample.shape[1] // 512 + 1]
    truth, trial = exact.predict(rows), quick.predict(rows)
    errors = np.maximum(np.abs(trial.lower - truth.lower), np.abs(trial.upper - truth.upper))
    # The few that may fail are pixels on a bin's edge.
    return quick if np.mean(errors > _FLOAT32_TOLERANCE * truth.half_width) < 0.005 else exact


def _map_blocks(mapper: BlockMapper, cube: xr.DataArray, n_models: int) -> da.Array:
    values, masked = cube.data, None
    if "masked" in cube.coords:
        masked = da.asarray(cube["masked"].transpose("y", "x").data).astype(bool).rechunk(values.chunks[1:])
    token = uuid.uuid4().hex
    # As a node of its own in the graph, the mapper travels to each worker once, not within every task.
    shared = dask.delayed(mapper, name=f"models-{token}", traverse=False)
    return da.map_blocks(
        _apply,
        values,
        masked,
        shared,
        new_axis=0,
        chunks=((n_models,), (len(LAYERS) + 1,), *values.chunks[1:]),
        meta=np.empty((0, 0, 0, 0), np.float32),
        name=f"predict-{token}",
    )


def _apply(block: np.ndarray, masked: np.ndarray | None, mapper: BlockMapper) -> np.ndarray:
    return mapper(block, masked)


def _dataset(
    layers: da.Array, model: Model, coordinates: dict[str, Any], provenance: dict[str, Any]
) -> xr.Dataset:
    name, interval = model.target.name, f"the {model.level * 100:g} % prediction interval"
    unit = {"units": model.target.unit} if model.target.unit else {}
    attributes = {
        "prediction": {"long_name": f"predicted {name}", **unit},
        "lower": {"long_name": f"lower bound of {interval} for {name}", **unit},
        "upper": {"long_name": f"upper bound of {interval} for {name}", **unit},
        "half_width": {"long_name": f"half the width of {interval} for {name}", **unit},
        "novelty": {
            "long_name": "distance from the training spectra; no interval holds above 1",
            "units": "1",
        },
    }
    encoding = {"grid_mapping": GRID_MAPPING}
    variables = {
        key: xr.Variable(("y", "x"), layers[i], attributes[key], encoding) for i, key in enumerate(LAYERS)
    }
    variables["flags"] = xr.Variable(("y", "x"), layers[-1].astype(np.uint8), flag_attributes(), encoding)
    return xr.Dataset(variables, coordinates, provenance)


def _provenance(
    model: Model, cube: xr.DataArray, match: BandMatch, input_scale: float | None
) -> dict[str, Any]:
    return {
        "title": f"{model.target.name} with {model.level * 100:g} % prediction intervals",
        "target": model.target.name,
        "unit": model.target.unit or "not stated",
        "level": model.level,
        "interval_method": model.rule.method,
        "calibration": model.held_out.source,
        "promise": model.promise,
        "method": model.record.method,
        "n_components": model.n_components,
        "model_sha256": model.sha256,
        "input": str(cube.attrs.get("source") or cube.encoding.get("source") or "an array in memory"),
        "input_scale": float(input_scale or 1),
        "band_matching": match.how,
        "lvraster_version": __version__,
    }
