"""The parts of a model, from a document of any released format."""

from functools import partial

import numpy as np

from lvraster.errors import require, require_choice
from lvraster.intervals.adaptation import Adaptation, Original
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.evidence import CrossValidated, Evidence, LocalPlots, Published, SetAside
from lvraster.intervals.gauge import Gauge
from lvraster.intervals.growth import Growth
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.left_out import LeftOutClusters, LeftOutSites
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.plots import Plots
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.target import Target
from lvraster.intervals.widths import Factors, IntervalRule, Widths
from lvraster.latent.blend import Blend, Member, MemberRecipe
from lvraster.latent.regression import Position, Regression
from lvraster.model.calibration import Calibration, Folds
from lvraster.model.file.archive import Section, Unsupported
from lvraster.model.file.layout import FORMAT_NAME, FORMAT_VERSION, read
from lvraster.model.input import Input
from lvraster.model.record import FitRecord
from lvraster.spectra.bands import Bands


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
    calibration = Calibration(target, gauge, regression.explained, evidence, rule, widths, folds)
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
