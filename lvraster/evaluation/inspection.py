"""A fit laid open: its held-out rows, and the bands that it leans on."""

from importlib import import_module
from typing import Any

import numpy as np

from lvraster.evaluation.trial import Trial
from lvraster.latent.blend import KERNEL, Member
from lvraster.latent.kernels import PROFILES, exponents_between
from lvraster.latent.projection import locate
from lvraster.latent.regression import Regression
from lvraster.model.model import as_model
from lvraster.model.parts import Parts
from lvraster.model.prediction import LAYERS

_STEP = 1e-4
_MOST_POINTS = 40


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


def band_weights(model: Parts) -> np.ndarray:
    """The change in the prediction for one unit of each standardised band.

    A linear model's are its coefficients. A kernel model's vary, and are averaged over some training spectra.
    """
    correction = model.calibration.gauge.correction
    return (correction.gain if correction else 1) * mean_slopes(model.regression)


def mean_slopes(regression: Regression) -> np.ndarray:
    if blend := regression.blend:
        slopes = [_member_slopes(member, regression.mean) for member in blend.members]
        return np.array(blend.weights) @ slopes * regression.scale
    if regression.kernel is None:
        return regression.coefficients @ regression.rotation @ regression.basis
    landmarks = regression.kernel.landmarks
    points = landmarks[:: len(landmarks) // _MOST_POINTS + 1] * regression.scale + regression.mean
    steps = np.diag(_STEP * band_deviations(regression))
    slopes = [
        (locate(regression, point + steps).estimate - locate(regression, point[None]).estimate) for point in points
    ]
    return np.mean(slopes, axis=0) / _STEP


def band_deviations(regression: Regression) -> np.ndarray:
    """The units of `band_weights`."""
    return regression.scale * (regression.kernel.landmarks.std(axis=0) if regression.kernel else 1)


def importance_in_projection(regression: Regression) -> np.ndarray:
    """VIP, for PLS, whose basis is its weight vectors. Its squares average 1."""
    explained = regression.coefficients**2
    return np.sqrt(regression.mean.size * explained @ regression.basis**2 / explained.sum())


def _member_slopes(member: Member, mean: np.ndarray) -> np.ndarray:
    """A member's change for one unit of each band. The slope of a normalisation is taken at the mean spectrum."""
    along_axes = member.coefficients
    if (landmarks := member.landmarks) is not None:
        points = landmarks[:: -(-len(landmarks) // _MOST_POINTS)]
        values = [
            PROFILES[KERNEL](exponents_between(points + step, landmarks)).mean(axis=0) @ member.coefficients
            for step in _STEP * np.eye(len(member.axes) + 1, len(member.axes), -1)
        ]
        along_axes = (np.array(values[1:]) - values[0]) / _STEP
    slopes = along_axes @ member.axes
    if not member.normalises or not np.ptp(mean):
        return slopes
    shape = (mean - mean.mean()) / mean.std()
    return (slopes - shape * (slopes @ shape) / shape.size) / mean.std()
