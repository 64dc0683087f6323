"""A fit laid open as two tables: its held-out rows, and its bands."""

from importlib import import_module
from typing import Any

import numpy as np

from lvraster.evaluation.importance import band_deviations, band_weights, importance_in_projection
from lvraster.evaluation.trial import Trial
from lvraster.latent.projection import locate
from lvraster.model.model import as_model
from lvraster.model.prediction import LAYERS


def held_out_rows(model: Any) -> Any:
    """A data frame of the rows that a model was calibrated on, each as predicted without it.

    The columns are `id`, `site` if the fit had sites, `observed`, the layers, `error` (predicted minus observed),
    `suspect` (1 where the measurement looks wrong), and a score on each latent variable.
    """
    trial = Trial.on_calibration_rows(model)
    rows, result, sites = trial.rows, trial.prediction(), trial.model.calibration.evidence.sites
    return import_module("pandas").DataFrame(
        {
            "id": rows.plots.ids,
            **({"site": np.array(sites)[rows.groups]} if sites else {}),
            "observed": rows.observed,
            **{name: getattr(result, name) for name in LAYERS},
            "error": result.prediction - rows.observed,
            "suspect": np.isin(rows.plots.ids, trial.suspects()).astype(int),
            **{f"score_{number}": score for number, score in enumerate(rows.position.scores, 1)},
        }
    )


def band_coefficients(model: Any) -> Any:
    """A data frame with a row for each band in use, after any preprocessing and on the modelled scale.

    `coefficient` is for one unit of the band, and `standardised` for one of its training deviations. For a kernel
    model or a blend they are mean slopes, and reproduce no prediction. A linear model has a first row "(Intercept)",
    and PLS has a column `vip`.
    """
    fitted = as_model(model)
    regression, bands = fitted.regression, fitted.input.bands[fitted.input.bands.good]
    weights = band_weights(fitted)
    names = list(bands.names or ())
    if bands.wavelengths is not None:
        names = [f"{centre:.10g}" for centre in bands.wavelengths]
    columns: dict[str, Any] = {
        "band": names or [f"band_{number}" for number in np.flatnonzero(fitted.input.bands.good) + 1],
        "coefficient": weights / band_deviations(regression),
    }
    if fitted.record.standardize:
        columns["standardised"] = weights
    if fitted.record.method == "pls":
        columns["vip"] = importance_in_projection(regression)
    pandas = import_module("pandas")
    table = pandas.DataFrame(columns)
    if regression.kernel or regression.blend:
        return table
    intercept = locate(regression, np.zeros((1, weights.size)), fitted.calibration.gauge.correction).estimate
    return pandas.concat(
        [pandas.DataFrame({"band": ["(Intercept)"], "coefficient": intercept}), table], ignore_index=True
    )
