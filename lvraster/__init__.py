"""Hyperspectral maps with a calibrated prediction interval for every pixel.

The names in ``__all__`` are the public interface. Each loads on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lvraster.errors import LVRasterError, LVRasterWarning
from lvraster.version import __version__

if TYPE_CHECKING:
    from lvraster.batches.batch import predict_batch as predict_batch
    from lvraster.estimator import LVIntervalRegressor as LVIntervalRegressor
    from lvraster.evaluation.baselines import global_conformal as global_conformal
    from lvraster.evaluation.baselines import pairs_bootstrap as pairs_bootstrap
    from lvraster.evaluation.baselines import residual_bootstrap as residual_bootstrap
    from lvraster.evaluation.inspection import band_coefficients as band_coefficients
    from lvraster.evaluation.inspection import held_out_rows as held_out_rows
    from lvraster.evaluation.metrics import Evaluation as Evaluation
    from lvraster.evaluation.trial import evaluate as evaluate
    from lvraster.evaluation.trial import sweep_bins as sweep_bins
    from lvraster.fitting.folds import spatial_blocks as spatial_blocks
    from lvraster.mapping.datasets import predict_scene as predict_scene
    from lvraster.mapping.datasets import write_map as write_map
    from lvraster.maps.mosaic import mosaic as mosaic
    from lvraster.maps.zones.means import zonal_means as zonal_means
    from lvraster.model.model import Model as Model
    from lvraster.model.prediction import Flag as Flag
    from lvraster.model.prediction import Prediction as Prediction
    from lvraster.model.rows import Measurements as Measurements
    from lvraster.published.importing import import_model as import_model
    from lvraster.references.bands_like import resample_like as resample_like
    from lvraster.references.extraction import extract as extract
    from lvraster.references.measurements import measurements as measurements
    from lvraster.sensors.opening import open_scene as open_scene
    from lvraster.storage.model_files import load_model as load_model
    from lvraster.tables.reading import read_table as read_table
    from lvraster.tables.table import Table as Table
    from lvraster.writers.statistics import PixelCounts as PixelCounts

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

__all__ = ["LVRasterError", "LVRasterWarning", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lvraster' has no attribute {name!r}")
    return getattr(import_module(f"lvraster.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
