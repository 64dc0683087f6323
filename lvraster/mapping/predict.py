"""Broadcasting models over a cube with dask's `map_blocks`."""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from lvraster.errors import require, warn
from lvraster.intervals.chances import limit_of, limits_by_layer
from lvraster.mapping.blocks import BlockMapper
from lvraster.mapping.cluster import require_fit_workers
from lvraster.model.model import Model
from lvraster.model.predict_options import PredictOptions
from lvraster.model.prediction import SOURCE, Prediction
from lvraster.model.predictor import Predictor
from lvraster.scenes.cube import Cube, shared
from lvraster.scenes.grid import Grid
from lvraster.scenes.margins import Margins, with_margins
from lvraster.scenes.survey import Scheduler, survey, survey_for_empty_bands
from lvraster.scenes.window import MovingWindow
from lvraster.spectra.matching import BandMatch
from lvraster.version import __version__
from lvraster.writers.staging import Description

NO_UNIT = "not stated"
# Below this many values a cube takes no noticeable time, so it gets float64 whatever the model.
_FLOAT32_FROM_VALUES = 2**24
# Half of the 1 % of a half-width that maps aim for, because only a sample is compared.
_FLOAT32_TOLERANCE = 5e-3
_NOVELTY_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class LazyMaps:
    """`values` is (models, layers and flags, y, x), and is chunked only along y and x."""

    values: da.Array
    grid: Grid
    descriptions: list[Description]


def predict_all(models: Sequence[Model], cube: Cube, options: PredictOptions, scheduler: Scheduler) -> LazyMaps:
    """Check what can be checked, and build one graph that reads the cube once for all models.

    The cube has had the options' offset already, but not their scale.
    """
    require(not cube.is_map, f"{cube.source} is one of lvraster's maps, but a scene of reflectance is needed.")
    windows = [MovingWindow.on(cube.grid, model.input.plot_size, options.window) for model in models]
    matches = [model.input.find_in(cube.bands) for model in models]
    require_fit_workers(scheduler, cube.files)
    bands, sources = cube.bands, _sources(matches)
    found = survey(cube.needing(sources), scheduler)

    def empty_bands() -> np.ndarray:
        """A band that is stuck at a value which the training rows had too is only dark."""
        usual = [
            m.input.usual_at(found.highest, match, options.input_scale)
            for m, match in zip(models, matches, strict=True)
        ]
        return found.empty_bands & ~np.any(usual, axis=0)

    if found.empty_bands[sources].any() and empty_bands()[sources].any():
        found = survey_for_empty_bands(cube, scheduler)
        bands = bands.without(empty_bands())
        matches = [model.input.find_in(bands) for model in models]
    cube = cube.needing(_sources(matches))
    bands = bands.without(~cube.bands.good)
    predictors = []
    for model, match in zip(models, matches, strict=True):
        model.check_before_mapping(found.sample, match, options)
        predictors.append(_predictor(model, match, options, found.sample, cube.values.size))
    for match in {match.caveat: match for match in matches}.values():
        match.announce()
    for caveat in filter(None, dict.fromkeys(window.caveat for window in windows)):
        warn(caveat)
    jobs = zip(predictors, (match.map.sources for match in matches), windows, strict=True)
    mapper = BlockMapper(jobs, bands.good, len(options.layers) + 1)
    down, across = np.max([window.reach for window in windows], axis=0).tolist()
    blocks, masked, margins = with_margins(cube, (down, across))
    values = da.map_blocks(
        _apply,
        blocks,
        masked,
        shared(mapper),
        shared(margins),
        new_axis=0,
        chunks=((len(models),), (len(options.layers) + 1,), *margins.chunks),
        meta=np.empty((0, 0, 0, 0), np.float32),
        # dask takes arrays of one name to be the same array, in one graph and across a cluster's clients.
        name=f"predict-{uuid.uuid4().hex}",
    )
    descriptions = [
        Description(
            layer_attributes(model.target.name, model.target.unit, model.level, options.layers),
            _provenance(model, cube, match, window, options),
        )
        for model, match, window in zip(models, matches, windows, strict=True)
    ]
    return LazyMaps(values, cube.grid, descriptions)


def _sources(matches: Sequence[BandMatch]) -> np.ndarray:
    return np.unique(np.concatenate([match.map.sources for match in matches]))


def _predictor(model: Model, match: BandMatch, options: PredictOptions, sample: np.ndarray, size: int) -> Predictor:
    """Float32 is twice as fast, and is used where it agrees with float64 on the scene's own spectra."""
    exact = Predictor(model, match.map, options)
    if size < _FLOAT32_FROM_VALUES or not model.calibration.widths or sample.dtype == np.float64 or not sample.size:
        return exact
    rows, plain = sample.T[:: sample.shape[1] // 1024 + 1], PredictOptions(options.input_scale)
    truth, trial = (
        Prediction(**Predictor(model, match.map, plain, kind).layers_of_rows(rows)) for kind in (float, np.float32)
    )
    # Q may be all rounding error, which only adaptive widths would show.
    if np.any(np.abs(trial.novelty - truth.novelty) > _NOVELTY_TOLERANCE * np.maximum(truth.novelty, 1)):
        return exact
    errors = np.maximum(np.abs(trial.lower - truth.lower), np.abs(trial.upper - truth.upper))
    # A pixel on a bin's edge may change bins at any precision.
    allowed = 1 if model.calibration.rule.method == "binned" else 0
    is_close = np.sum(errors > _FLOAT32_TOLERANCE * truth.half_width) <= allowed
    return Predictor(model, match.map, options, np.float32) if is_close else exact


def _apply(block: np.ndarray, masked: Any, mapper: BlockMapper, margins: Margins, block_id: Any = None) -> np.ndarray:
    return mapper(block, masked, margins.inner(block_id))


def layer_attributes(
    name: str, unit_name: str | None, level: float, layers: Iterable[str]
) -> dict[str, dict[str, Any]]:
    """What each of these layers holds, in the terms of the CF conventions."""
    interval, unit = f"the {level * 100:g} % prediction interval", {"units": unit_name} if unit_name else {}
    usual = {
        "prediction": {"long_name": f"predicted {name}", **unit},
        "lower": {"long_name": f"lower bound of {interval} for {name}", **unit},
        "upper": {"long_name": f"upper bound of {interval} for {name}", **unit},
        "half_width": {"long_name": f"half the width of {interval} for {name}", **unit},
        "novelty": {"long_name": "distance from the training spectra; no interval holds above 1", "units": "1"},
        SOURCE: {"long_name": "the map that the pixel came from: its place among the sources, from 1", "units": "1"},
    }

    def of_chance(layer: str) -> dict[str, Any]:
        limit = f"{limit_of(layer):.15g} {unit_name or ''}".strip()
        return {"long_name": f"chance that {name} exceeds {limit}", "units": "1"}

    return {layer: usual.get(layer) or of_chance(layer) for layer in layers}


def _provenance(
    model: Model, cube: Cube, match: BandMatch, window: MovingWindow, options: PredictOptions
) -> dict[str, Any]:
    facts = model.describe()
    intervals = f" with {model.level * 100:g} % prediction intervals" if model.calibration.widths else ""
    known = {name: facts[name] for name in ("rmse", "r2", "has_skill", "n_components") if facts[name] is not None}
    known["has_novelty"] = model.has_novelty
    return {
        "title": f"{model.target.name}{intervals}",
        "target": model.target.name,
        "unit": model.target.unit or NO_UNIT,
        "level": model.level,
        "interval_method": facts["intervals"],
        "calibration": facts["calibration"],
        "promise": f"{model.promise} {window.caveat}".strip(),
        "support": window.area,
        "window_m": float(window.side),
        # NetCDF has no truth values.
        **{name: str(value).lower() if isinstance(value, bool) else value for name, value in known.items()},
        "method": facts["method"],
        "regression": facts["regression"],
        "model_sha256": model.origin_sha256,
        "input": cube.source,
        "input_scale": float(options.input_scale or 1),
        **({} if options.input_offset is None else {"input_offset": float(options.input_offset)}),
        **({} if options.max_novelty is None else {"max_novelty": float(options.max_novelty)}),
        **({"chance_layers": " ".join(limits_by_layer(options.above))} if options.above else {}),
        "band_matching": match.how,
        "lvraster_version": __version__,
    }
