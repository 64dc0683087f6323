"""From published coefficients to a `Model`."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lvraster.errors import require, require_choice, warn
from lvraster.files.names import PathLike
from lvraster.intervals.evidence import Published
from lvraster.intervals.gauge import Gauge
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.target import Target
from lvraster.intervals.widths import IntervalRule
from lvraster.latent.regression import Regression
from lvraster.model.calibration import Calibration
from lvraster.model.input import Input
from lvraster.model.model import Model
from lvraster.model.record import FitRecord, Publication
from lvraster.published.coefficients import Coefficients
from lvraster.published.hytools import read_json
from lvraster.published.r_pls import read_csv
from lvraster.spectra.preprocessing import parse_steps
from lvraster.storage.remote import local_copy
from lvraster.version import __version__

# The 90th percentile of a canopy's or a leaf's reflectance, roughly.
_BRIGHTNESS = 0.3
_GAINS = {"fraction": 1.0, "percent": 100.0, "x10000": 10_000.0}
_TRANSFORMED = re.compile(r"(sqrt|log10|log|ln)[ ._(]+(.+?)\)?", re.I)


def import_model(
    path: PathLike,
    *,
    target: str | None = None,
    unit: str | None = None,
    target_transform: str | None = None,
    preprocessing: str | Sequence[str] | None = None,
    reflectance: str | None = None,
) -> Model:
    """Read a published PLSR model: HyTools or SISTER JSON, or a CSV of coefficients from R's pls or spectratrait.

    It predicts as its authors do, from 0-1 reflectance. Until it is adapted or calibrated it has no novelty, and an
    interval only if the file gives an error.

    Parameters
    ----------
    target, unit : str, optional
        Labels for maps; by default the file's. `target` also picks one of a CSV's columns.
    target_transform : {None, "sqrt", "log"}
        The scale on which the coefficients predict, which no file records. "log" is the natural logarithm.
    preprocessing : str or sequence of str, optional
        The authors' steps, for a file that does not record them.
    reflectance : {"fraction", "percent", "x10000"}, optional
        The scale that the coefficients were fitted on, which no file records. The model still takes 0-1.
    """
    path = Path(local_copy(path))
    require_choice("reflectance", reflectance or "fraction", _GAINS)
    require(path.is_file(), f"{path} is not a file. Check the path.")
    require(path.suffix.lower() != ".lvm", f"{path} is already one of lvraster's models. Use it as it is.")
    found = read_json(path) if path.suffix.lower() == ".json" else read_csv(path, target)
    require(
        np.isfinite(found.weights).all() and np.isfinite(found.intercepts).all() and found.weights.mean(axis=0).any(),
        f"{path} is damaged: its coefficients are missing, infinite or all zero. Download it again.",
    )
    name, rule = _name(found.name or path.stem, target_transform), IntervalRule("global", 0.95, False, 5, None)
    known = Target(target or name, unit or found.unit, target_transform, None, None, None, None)
    if found.lowest is not None and found.highest is not None and found.lowest < found.highest:
        known = known.also_trained_on(known.backward(np.array([found.lowest, found.highest])))
    rmse = found.rmse if found.rmse and found.rmse > 0 else None
    publication = Publication(path.name, len(found.weights), found.n_components, rmse, found.r2 if rmse else None)
    steps, weights = _steps(found, parse_steps(preprocessing), path, reflectance), found.weights.mean(axis=0)
    # A step may look at every band, but without one, a band with no weight is not needed.
    is_needed = (weights != 0) | bool(steps)
    regression = Regression.along(weights[is_needed], float(found.intercepts.mean()))
    shares, gain = np.abs(weights[is_needed]) / np.abs(weights).sum(), _GAINS[reflectance or "fraction"]
    evidence, gauge = Published(HeldOut.none(), publication.rmse, publication.r2), Gauge(ErrorScale.constant(), None)
    return Model(
        input=Input(found.bands.without(~is_needed), _BRIGHTNESS, steps, shares=shares, gain=gain),
        regression=regression,
        calibration=Calibration(known, gauge, regression.explained, evidence, rule).under(rule),
        record=FitRecord("published", False, None, 0.0, np.empty(0), 0, np.empty((2, 0)), __version__, publication),
    )


def _name(name: str, transform: str | None) -> str:
    """A name such as sqrt_LMA is the only sign that the coefficients predict on another scale."""
    if not (match := _TRANSFORMED.fullmatch(name)):
        return name
    said = {"ln": "log"}.get(match[1].lower(), match[1].lower())
    require(
        transform in (None, said),
        f"The response is named {name}, but --transform {transform} would undo something else. Leave it out.",
    )
    if transform is None:
        advice = "Raise 10 to its maps' values." if said == "log10" else f"To map {match[2]}, pass --transform {said}."
        warn(f"The response is named {name}, so the model predicts a {said}, and so will its maps. {advice}")
    return match[2] if transform else name


def _steps(found: Coefficients, named: tuple[str, ...], path: Path, reflectance: str | None) -> tuple[str, ...]:
    if found.steps is None and not named:
        warn(
            f"{path.name} does not say how its spectra were prepared, so it is taken to expect plain "
            f"{'' if reflectance else '0-1 '}reflectance. If its authors normalised them, name the steps with "
            "--preprocess." + " If they used percent or × 10,000, say so with --reflectance." * (not reflectance)
        )
    require(
        not found.steps or named in ((), found.steps),
        f"{path.name} records its own preprocessing: {', '.join(found.steps or ())}. Leave out --preprocess.",
    )
    return found.steps or named
