"""The JSON of HyTools and of SISTER, in its layouts past and present, and the flat form that has only coefficients."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import LVRasterError, require
from lvraster.published.coefficients import Coefficients
from lvraster.spectra.bands import Bands

_STEPS = ("vector", "mean", "absorb")


def read_json(path: Path) -> Coefficients:
    try:
        document = json.loads(path.read_bytes())
        document = _from_sandbox(document, path) if "model_wavelengths" in document else document
        return _coefficients(document, document.get("model", document), path)
    except LVRasterError:
        raise
    except KeyError as error:
        raise _damaged(path, f"it has no {error}") from error
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise _damaged(path, str(error)) from error


def _coefficients(document: dict[str, Any], model: dict[str, Any], path: Path) -> Coefficients:
    kind = str(document.get("type") or "plsr")
    require(kind.lower() in ("plsr", "pls"), f"{path} holds a model of type {kind!r}, but only PLSR can be imported.")
    intercepts = model["intercept"] if "intercept" in model else model["intercepts"]
    weights, intercepts = np.atleast_2d(np.array(model["coefficients"], float)), np.array(intercepts, float)
    if weights.ndim != 2 or intercepts.size != len(weights) or not weights.size:
        raise _damaged(path, f"it has coefficients of shape {weights.shape} and {intercepts.size} intercepts")
    centres, unit = np.array(document["wavelengths"], float), document.get("wavelength_units")
    if centres.shape != weights.shape[1:]:
        raise _damaged(path, f"it has {centres.size} wavelengths for {weights.shape[1]} coefficients")
    diagnostics, count = document.get("model_diagnostics") or {}, model.get("components", document.get("components"))
    diagnostics = dict(zip(("min", "max"), diagnostics.get("trait_min_max", ()), strict=False)) | diagnostics
    return Coefficients(
        bands=Bands.of(centres.size, centres, document.get("fwhm") or None, unit=unit),
        weights=weights,
        intercepts=intercepts.ravel(),
        name=_text(document, "short_name", "name", "full_name", "trait_name"),
        unit=_text(document, "short_units", "units", "full_units"),
        steps=_steps(model["transform"], path) if "transform" in model else None,
        n_components=count if type(count) is int else None,
        rmse=_number(diagnostics, "rmse"),
        r2=_number(diagnostics, "r_squared"),
        lowest=_number(diagnostics, "min"),
        highest=_number(diagnostics, "max"),
    )


def _from_sandbox(document: dict[str, Any], path: Path) -> dict[str, Any]:
    """HyTools-sandbox's layout in today's. It may normalise over more bands than it has weights for."""
    centres, weights = document["model_wavelengths"], np.atleast_2d(np.array(document["coefficients"], float))
    wider = (document.get("vector_norm") and document.get("vector_norm_wavelengths")) or centres
    transform, scaler = document.get("transform") or None, document.get("vector_scaler", 1)
    require(
        transform in (None, "None", "log(1/R)") and scaler in (1, None) and set(centres) <= set(wider),
        f"{path} is in HyTools-sandbox's layout, with the transform {transform!r} and a vector_scaler of {scaler}. "
        "Only log(1/R) and a scaler of 1 are known. Ask the model's authors for it in HyTools' present layout.",
    )
    spread = np.zeros((len(weights), len(wider)))
    spread[:, [wider.index(centre) for centre in centres]] = weights
    steps = ["vector"] * bool(document.get("vector_norm")) + ["absorb"] * (transform == "log(1/R)")
    return document | {"wavelengths": wider, "fwhm": None, "coefficients": spread, "transform": steps}


def _steps(transform: Any, path: Path) -> tuple[str, ...]:
    steps = (transform,) if isinstance(transform, str) else tuple(transform or ())
    for step in steps:
        require(
            step in _STEPS,
            f"{path} asks for the transform {step!r}, but the known ones are {', '.join(_STEPS)}. Without it the "
            "predictions would be wrong. Ask the model's authors what it does.",
        )
    return steps


def _text(document: dict[str, Any], *keys: str) -> str | None:
    return next((str(document[key]) for key in keys if document.get(key)), None)


def _number(entries: dict[str, Any], key: str) -> float | None:
    value = math.nan if entries.get(key) is None else float(entries[key])
    return value if math.isfinite(value) else None


def _damaged(path: Path, how: str) -> LVRasterError:
    return LVRasterError(f"{path} is damaged or is not a HyTools or SISTER model: {how}. Download it again.")
