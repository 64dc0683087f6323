"""Hyperspectral maps with a calibrated prediction interval for every pixel.

The names in ``__all__`` are the public interface. Each loads on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lvraster.errors import LVRasterError, LVRasterWarning
from lvraster.version import __version__

if TYPE_CHECKING:
    from lvraster.batches.batch import predict_batch
    from lvraster.estimator import LVIntervalRegressor
    from lvraster.evaluation.baselines import global_conformal, pairs_bootstrap, residual_bootstrap
    from lvraster.evaluation.inspection import band_coefficients, held_out_rows
    from lvraster.evaluation.metrics import Evaluation
    from lvraster.evaluation.trial import evaluate, sweep_bins
    from lvraster.fitting.folds import spatial_blocks
    from lvraster.mapping.datasets import predict_scene, write_map
    from lvraster.maps.mosaic import mosaic
    from lvraster.maps.zones.means import zonal_means
    from lvraster.model.model import Model
    from lvraster.model.prediction import Flag, Prediction
    from lvraster.published.importing import import_model
    from lvraster.references.bands_like import resample_like
    from lvraster.references.extraction import extract
    from lvraster.references.measurements import Measurements, measurements
    from lvraster.sensors.opening import open_scene
    from lvraster.storage.model_files import load_model
    from lvraster.tables.reading import read_table
    from lvraster.tables.table import Table
    from lvraster.writers.statistics import PixelCounts

_HOMES = {
    "Evaluation": "evaluation.metrics",
    "Flag": "model.prediction",
    "LVIntervalRegressor": "estimator",
    "Measurements": "model.rows",
    "Model": "model.model",
    "PixelCounts": "writers.statistics",
    "Prediction": "model.prediction",
    "Table": "tables.table",
    "band_coefficients": "evaluation.inspection",
    "evaluate": "evaluation.trial",
    "extract": "references.extraction",
    "global_conformal": "evaluation.baselines",
    "held_out_rows": "evaluation.inspection",
    "import_model": "published.importing",
    "load_model": "storage.model_files",
    "measurements": "references.measurements",
    "mosaic": "maps.mosaic",
    "open_scene": "sensors.opening",
    "pairs_bootstrap": "evaluation.baselines",
    "predict_batch": "batches.batch",
    "predict_scene": "mapping.datasets",
    "read_table": "tables.reading",
    "resample_like": "references.bands_like",
    "residual_bootstrap": "evaluation.baselines",
    "spatial_blocks": "fitting.folds",
    "sweep_bins": "evaluation.trial",
    "write_map": "mapping.datasets",
    "zonal_means": "maps.zones.means",
}

__all__ = [
    "Evaluation",
    "Flag",
    "LVIntervalRegressor",
    "LVRasterError",
    "LVRasterWarning",
    "Measurements",
    "Model",
    "PixelCounts",
    "Prediction",
    "Table",
    "__version__",
    "band_coefficients",
    "evaluate",
    "extract",
    "global_conformal",
    "held_out_rows",
    "import_model",
    "load_model",
    "measurements",
    "mosaic",
    "open_scene",
    "pairs_bootstrap",
    "predict_batch",
    "predict_scene",
    "read_table",
    "resample_like",
    "residual_bootstrap",
    "spatial_blocks",
    "sweep_bins",
    "write_map",
    "zonal_means",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lvraster' has no attribute {name!r}")
    return getattr(import_module(f"lvraster.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
