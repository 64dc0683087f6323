"""The keys under which a model's file holds each class's plain fields, for writing and for reading alike.

A field's annotation says what its entry must be. These keys are the format, so they stay when a field is renamed.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar, get_args

import numpy as np

from lvraster.intervals.adaptation import Adaptation, Original
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.growth import Growth
from lvraster.intervals.line import Line
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.plots import Plots
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.target import Target
from lvraster.intervals.widths import Factors, IntervalRule
from lvraster.latent.blend import Member, MemberRecipe
from lvraster.latent.regression import KernelFeatures, Regression
from lvraster.model.calibration import Folds
from lvraster.model.file.archive import Section
from lvraster.model.input import Input
from lvraster.model.plot_size import PlotSize
from lvraster.model.record import FitRecord, Publication
from lvraster.spectra.bands import Bands

FORMAT_NAME, FORMAT_VERSION = "lvraster-model", 3
Entries = dict[str, Any]
Value = TypeVar("Value")

# Each is a key, or KEY=FIELD where the two differ. A field of one of these classes is a section of its own.
_KEYS: Mapping[type, str] = {
    Target: "name unit transform lower_bound upper_bound bounds_are_inferred=inferred training_min training_max",
    Bands: "used=good wavelengths fwhm names",
    Input: "brightness preprocessing lows shares gain plot_size",
    PlotSize: "typical small large",
    Regression: "mean scale basis plane kernel rotation coefficients intercept explained",
    KernelFeatures: "name landmarks mean",
    MemberRecipe: "view ridge width tempered",
    Member: "normalises axes centre landmarks spacing coefficients intercept",
    NoveltyLimits: "t2 q plane doubt",
    IntervalRule: "method level asymmetric n_bins n_components",
    BinnedWidths: "edges quantiles weights",
    Factors: "below above",
    ErrorScale: "knots heights limits",
    Growth: "usual_novelty usual_scale",
    Adaptation: "line anchors reach known_novelty usual_scale spectra observed groups",
    Original: "usual_spread typical_error had_skill",
    Line: "centre offset slope covariance noise freedom",
    Plots: "coordinates crs",
    Folds: "why plots outline",
    FitRecord: "version method standardize kernel_width ridge rmse_by_count n_groups marks suspects publication",
    Publication: "file members n_components rmse r2",
}
# Earlier formats lack these, and the field's default then holds.
_ADDED_LATER = ("bounds_are_inferred", "gain", "suspects")


def entries_of(value: Any) -> Any:
    """The entries of an instance of one of these classes. Anything else is its own entry."""
    if type(value) not in _KEYS:
        return value
    return {key: entries_of(getattr(value, name)) for key, name in _names(type(value)).items()}


def read(kind: type[Value], part: Section, **others: Any) -> Value:
    """An instance from its checked entries, and the `others` of its fields."""
    annotations = {field.name: field.type for field in fields(kind)}  # type: ignore[arg-type]
    names = {key: name for key, name in _names(kind).items() if key in part or key not in _ADDED_LATER}
    return kind(**{name: _entry(part, key, annotations[name]) for key, name in names.items()}, **others)


def _names(kind: type) -> dict[str, str]:
    return {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in _KEYS[kind].split()}


def _entry(part: Section, key: str, annotation: Any) -> Any:
    if type(None) in get_args(annotation):
        return _entry(part, key, get_args(annotation)[0]) if key in part else None
    if annotation in _KEYS:
        return read(annotation, part.section(key))
    takers = {str: part.text, bool: part.flag, int: part.count, float: part.number, np.ndarray: part.array}
    return part.texts(key) if annotation == tuple[str, ...] else takers[annotation](key)
