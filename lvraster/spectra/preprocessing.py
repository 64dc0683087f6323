"""Steps that a model applies to every spectrum, in training and in maps alike."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from lvraster.errors import LVRasterError, require
from lvraster.spectra.bandmap import BandMap
from lvraster.spectra.bands import Bands

Step = Callable[[np.ndarray], np.ndarray]


def _vector(spectra: np.ndarray) -> np.ndarray:
    return spectra / np.sqrt(np.square(spectra).sum(axis=0))


def _mean(spectra: np.ndarray) -> np.ndarray:
    return spectra / spectra.mean(axis=0)


def _snv(spectra: np.ndarray) -> np.ndarray:
    return _vector(spectra - spectra.mean(axis=0)) * math.sqrt(len(spectra) - 1)


def _absorbance(spectra: np.ndarray) -> np.ndarray:
    return -np.log10(spectra)


def _natural_absorbance(spectra: np.ndarray) -> np.ndarray:
    return -np.log(spectra)


NORMALISERS: dict[str, Step] = {"vector": _vector, "mean": _mean, "snv": _snv}
_PLAIN_STEPS: dict[str, Step] = {**NORMALISERS, "log": _absorbance, "absorb": _natural_absorbance}


def parse_steps(steps: str | Sequence[str] | None) -> tuple[str, ...]:
    """Check step names, given as a sequence or separated by commas.

    >>> parse_steps("SNV, savgol:11:2:1")
    ('snv', 'savgol:11:2:1')
    """
    listed = steps.split(",") if isinstance(steps, str) else steps or ()
    names = tuple(str(name).strip().lower() for name in listed)
    for name in names:
        if name not in _PLAIN_STEPS:
            _savgol_settings(name)
    return names


def build_steps(names: Sequence[str], bands: Bands, dtype: DTypeLike) -> list[Step]:
    """Functions on (good bands, pixels) arrays. A spectrum that a step cannot take comes out non-finite."""
    return [_PLAIN_STEPS.get(name) or _savgol(name, bands, dtype) for name in names]


def apply_steps(steps: Sequence[Step], spectra: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        for step in steps:
            spectra = step(spectra)
    return spectra


def preprocess_rows(names: Sequence[str], bands: Bands, rows: np.ndarray) -> np.ndarray:
    """Measured (rows, good bands) spectra after every step. All must come out finite."""
    _require_finite(rows, "hold NaN or infinity. Leave out those rows or bands")
    for name, step in zip(names, build_steps(names, bands, np.float64), strict=True):
        rows = apply_steps([step], rows.T).T
        _require_finite(rows, f"hold zero or negative values that {name} cannot take. Drop such bands with --drop")
    return np.ascontiguousarray(rows)


def _require_finite(rows: np.ndarray, complaint: str) -> None:
    faulty = ~np.isfinite(rows).all(axis=1)
    require(not faulty.any(), f"{faulty.sum()} spectra, the first being row {faulty.argmax() + 1}, {complaint}.")


def _savgol_settings(name: str) -> tuple[int, int, int]:
    match = re.fullmatch(r"savgol(?::(\d{1,3})(?::(\d)(?::(\d))?)?)?", name)
    if not match:
        raise LVRasterError(
            f"{name!r} is not a preprocessing step. Use {', '.join(_PLAIN_STEPS)} or savgol:WINDOW:ORDER:DERIVATIVE."
        )
    window, order, derivative = int(match[1] or 11), int(match[2] or 2), int(match[3] or 0)
    require(
        window % 2 == 1 and derivative <= order < window,
        f"{name} needs an odd window, and derivative ≤ order < window, as in savgol:11:2:1.",
    )
    return window, order, derivative


def _savgol(name: str, bands: Bands, dtype: DTypeLike) -> Step:
    return BandMap.mixing(savgol_weights(bands, bands.stretches(1.9), *_savgol_settings(name))).prepared(dtype)


def savgol_weights(
    bands: Bands, stretches: Sequence[np.ndarray], window: int, order: int, derivative: int, stride: int = 1
) -> np.ndarray:
    """Local polynomial fits at the true centres, each within one stretch: a row for every `stride`-th good band."""
    column_of, count = np.cumsum(bands.good) - 1, int(bands.good.sum())
    matrix = np.zeros((-(-count // stride), count))
    for stretch in stretches:
        size = min(window, stretch.size)
        degree = min(order, size - 1)
        if degree < derivative:
            continue
        for place in np.flatnonzero(column_of[stretch] % stride == 0).tolist():
            start = min(max(place - size // 2, 0), stretch.size - size)
            band, members = stretch[place], stretch[start : start + size]
            offsets = bands.positions[members] - bands.positions[band]
            span = np.abs(offsets).max() or 1.0
            fit = np.linalg.pinv(np.vander(offsets / span, degree + 1, increasing=True))
            weights = fit[derivative] * math.factorial(derivative) / span**derivative
            matrix[column_of[band] // stride, column_of[members]] = weights
    return matrix
