"""A model as the document in its file: written in the current format, and read from any released one.

The keys of each class's plain fields are listed once, for both ways. They stay even if a field is renamed.
"""

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar, get_args

import numpy as np

from lvraster.errors import require, require_choice
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.evidence import CrossValidated, Evidence, LocalPlots, Published, SetAside
from lvraster.intervals.gauge import Adaptation, Gauge, Original
from lvraster.intervals.held_out import HeldOut, Plots
from lvraster.intervals.left_out import LeftOutClusters, LeftOutSites
from lvraster.intervals.line import Line
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale, Growth
from lvraster.intervals.target import Target
from lvraster.intervals.widths import Factors, IntervalRule, Widths
from lvraster.latent.blend import Blend, Member, MemberRecipe
from lvraster.latent.regression import KernelFeatures, Position, Regression
from lvraster.model.calibration import Calibration, Folds
from lvraster.model.file.archive import Section, Unsupported
from lvraster.model.input import Input
from lvraster.model.parts import Parts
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
    """An instance from its entries, each checked against its field's annotation, and the `others` of its fields."""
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


def document_of(model: Parts) -> Entries:
    blend, calibration, adaptation = model.regression.blend, model.calibration, model.adaptation
    curves = None if adaptation else calibration.gauge.curves
    return {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "target": entries_of(model.target),
        "spectra": entries_of(model.input.bands) | entries_of(model.input),
        "latent_space": entries_of(model.regression),
        "blend": blend and _blend_entries(blend),
        "novelty_limits": entries_of(calibration.gauge.limits),
        "intervals": entries_of(calibration.rule) | _widths_entries(calibration.widths, curves),
        **_evidence_entries(calibration.evidence),
        "folds": entries_of(calibration.folds),
        "adaptation": adaptation and _adaptation_entries(adaptation),
        "fit": entries_of(model.record) | {"columns": model.input.columns},
    }


def _blend_entries(blend: Blend) -> Entries:
    weighted = zip(blend.members, blend.weights, strict=True)
    members = [{"weight": weight} | entries_of(member.recipe) | entries_of(member) for member, weight in weighted]
    return {"typical_error": blend.typical_error, "members": members}


def _widths_entries(widths: Widths | None, curves: ErrorScale | None) -> Entries:
    if isinstance(widths, BinnedWidths):
        return {"bins": entries_of(widths)}
    return entries_of(widths) | (_scale_entries(curves) if curves else {}) if widths else {}


def _scale_entries(scale: ErrorScale) -> Entries:
    return {"curves": entries_of(scale), "growth": entries_of(scale.growth)}


def _adaptation_entries(adaptation: Adaptation) -> Entries:
    return {"original": _scale_entries(adaptation.curves) | entries_of(adaptation.original)} | entries_of(adaptation)


def _evidence_entries(evidence: Evidence) -> Entries:
    if isinstance(evidence, LeftOutSites):
        sites = {"names": evidence.names, "source": evidence.name, **_rows_entries(evidence.left_out)}
        return _evidence_entries(evidence.within) | {"left_out_sites": sites}
    if isinstance(evidence, LeftOutClusters):
        return _evidence_entries(evidence.within) | {"left_out_clusters": _rows_entries(evidence.left_out)}
    calibration = {"source": evidence.name, **_rows_entries(evidence.rows)}
    return {"calibration": calibration, "left_out_clusters": None, "left_out_sites": None}


def _rows_entries(rows: HeldOut) -> Entries:
    position = rows.position
    return {
        "observed": rows.observed,
        "groups": rows.groups,
        "estimate": position.estimate,
        "distances": position.distances,
        "doubt": position.doubt,
        "to_local_plots": position.to_local_plots,
        "scores": position.scores,
        "scale": rows.scale,
        "ids": np.frombuffer("".join(f"{name}\n" for name in rows.plots.ids).encode(errors="replace"), np.uint8),
        **entries_of(rows.plots),
    }


def parts_of(document: Section, name: str) -> tuple[Input, Regression, Calibration, FitRecord]:
    version = document.count("format_version")
    if version > FORMAT_VERSION:
        raise Unsupported(
            f"{name} has format version {version}, newer than this release's {FORMAT_VERSION}. Upgrade lvraster."
        )
    require(document.text("format") == FORMAT_NAME and version >= 1, "unknown format")
    if version == 1:
        document = _from_format_1(document.section("model"))
    spectra, intervals, fit = map(document.section, ("spectra", "intervals", "fit"))
    regression = read(Regression, document.section("latent_space"), blend=document.part("blend", _blend))
    limits, rule = document.part("novelty_limits", partial(read, NoveltyLimits)), read(IntervalRule, intervals)
    record, adaptation = read(FitRecord, fit), document.part("adaptation", lambda part: _adaptation(part, limits))
    gauge = adaptation or Gauge(_scale(intervals, limits), limits)
    target, evidence = read(Target, document.section("target")), _evidence(document, record, adaptation)
    widths = _widths(intervals, rule, is_optional=evidence.name == "published")
    folds = document.part("folds", partial(read, Folds))
    calibration = Calibration(target, gauge, regression.explained, evidence, rule, folds, widths)
    return (
        read(Input, spectra, bands=read(Bands, spectra), columns=fit.texts("columns")),
        regression,
        calibration,
        record,
    )


def _from_format_1(model: Section) -> Section:
    """Format 1 has the same numbers under other keys. It knows no blend, doubt or growth."""
    old, widths = model.entries, model.entries["widths"]
    spectra = {"used": old["bands"]["good"], "brightness": old["brightness"], "preprocessing": old["preprocessing"]}
    widths = {"bins": widths} if widths["type"] == "BinnedWidths" else widths | {"curves": widths["scale"]}
    return model.holding(
        {
            "target": old["target"],
            "spectra": old["bands"] | spectra,
            "latent_space": old["regression"],
            "novelty_limits": old["limits"],
            "intervals": old["rule"] | widths,
            "calibration": old["held_out"],
            "fit": old["record"],
        }
    )


def _blend(part: Section) -> Blend:
    members = part.sections("members")
    weights = tuple(member.number("weight") for member in members)
    return Blend(tuple(map(_member, members)), weights, part.number("typical_error"))


def _member(part: Section) -> Member:
    # A linear member's last axis stands for all its weak components.
    rank = len(part.array("axes")) - ("width" not in part)
    return read(Member, part, recipe=read(MemberRecipe, part, rank=rank))


def _widths(part: Section, rule: IntervalRule, *, is_optional: bool) -> Widths | None:
    if rule.method == "binned":
        return read(BinnedWidths, part.section("bins"))
    return None if is_optional and "below" not in part else read(Factors, part)


def _scale(part: Section, limits: NoveltyLimits | None) -> ErrorScale:
    growth = limits and part.part("growth", partial(read, Growth, limits=limits))
    return part.part("curves", partial(read, ErrorScale, growth=growth)) or ErrorScale.constant()


def _adaptation(part: Section, limits: NoveltyLimits | None) -> Adaptation:
    before = part.section("original")
    return read(Adaptation, part, curves=_scale(before, limits), limits=limits, original=read(Original, before))


def _evidence(document: Section, record: FitRecord, adaptation: Adaptation | None) -> Evidence:
    source, rows = document.section("calibration").text("source"), _rows(document.section("calibration"))
    evidence: Evidence
    if source == "published" and record.publication and not len(rows):
        return Published(rows, record.publication.rmse, record.publication.r2)
    require(len(rows), "there are no calibration rows")
    if source in ("adapted", "adapted_reused") and adaptation:
        freedom, had_skill = adaptation.line.freedom, adaptation.original.had_skill
        evidence = LocalPlots(rows, freedom, adaptation.usual_scale, had_skill, reused=source != "adapted")
    else:
        require_choice("calibration", source, ("cv", "split", "reused"))
        evidence = CrossValidated(rows, record.n_rows) if source == "cv" else SetAside(rows, reused=source == "reused")
    if clusters := document.part("left_out_clusters", _rows):
        evidence = LeftOutClusters.over(evidence, clusters)
    if "left_out_sites" in document:
        sites = document.section("left_out_sites")
        evidence = LeftOutSites.over(evidence, _rows(sites), sites.texts("names"))
    return evidence


def _rows(part: Section) -> HeldOut:
    observed = part.array("observed")
    if "position" in part:
        of_format_1 = part.section("position").array("values")
        values, plots = np.insert(of_format_1, [4, 4], 0, axis=0), Plots.unknown(observed.size)
    else:
        require(len(part.array("distances")) == 3, "the calibration rows lack a distance")
        values = np.vstack([part.array(key) for key in ("estimate", "distances", "doubt", "to_local_plots", "scores")])
        ids = np.array(part.array("ids").tobytes().decode().split("\n")[:-1], dtype=object)
        plots = read(Plots, part, ids=ids)
    return HeldOut(observed, Position(values), part.array("scale"), part.array("groups"), plots)
