"""The parts of a model, from a document of any released format."""

import numpy as np

from lvraster.errors import require, require_choice
from lvraster.intervals.adaptation import Adaptation, Original
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.evidence import CrossValidated, Evidence, LocalPlots, Published, SetAside
from lvraster.intervals.gauge import Gauge
from lvraster.intervals.growth import Growth
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.left_out import LeftOutClusters, LeftOutSites
from lvraster.intervals.line import Line
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.plots import Plots
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.target import Target
from lvraster.intervals.widths import Factors, IntervalRule, Widths
from lvraster.latent.blend import Blend, Member, MemberRecipe
from lvraster.latent.regression import KernelFeatures, Position, Regression
from lvraster.model.calibration import Calibration, Folds
from lvraster.model.file.archive import Section, Unsupported
from lvraster.model.file.writing import FORMAT_NAME, FORMAT_VERSION
from lvraster.model.input import Input
from lvraster.model.plot_size import PlotSize
from lvraster.model.record import FitRecord, Publication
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
    regression = _regression(document.section("latent_space"), document.part("blend", _blend))
    limits, record, rule = document.part("novelty_limits", _limits), _record(fit), _rule(intervals)
    adaptation = document.part("adaptation", lambda part: _adaptation(part, limits))
    gauge = adaptation or Gauge(_scale(intervals, limits), limits)
    target, evidence = _target(document.section("target")), _evidence(document, record, adaptation)
    widths = _widths(intervals, rule, is_optional=evidence.name == "published")
    folds = document.part("folds", _folds)
    return (
        _input(spectra, fit),
        regression,
        Calibration(target, gauge, regression.explained, evidence, rule, widths, folds),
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


def _target(part: Section) -> Target:
    return Target(
        name=part.text("name"),
        unit=part.optional("unit", part.text),
        transform=part.optional("transform", part.text),
        lower_bound=part.optional("lower_bound", part.number),
        upper_bound=part.optional("upper_bound", part.number),
        training_min=part.optional("training_min", part.number),
        training_max=part.optional("training_max", part.number),
        inferred=bool(part.optional("bounds_are_inferred", part.flag)),
    )


def _input(spectra: Section, fit: Section) -> Input:
    return Input(
        bands=_bands(spectra),
        brightness=spectra.number("brightness"),
        preprocessing=spectra.texts("preprocessing"),
        columns=fit.texts("columns"),
        plot_size=spectra.part("plot_size", lambda size: PlotSize(*map(size.number, ("typical", "small", "large")))),
        lows=spectra.optional("lows", spectra.array),
        shares=spectra.optional("shares", spectra.array),
        gain=spectra.optional("gain", spectra.number) or 1.0,
    )


def _bands(part: Section) -> Bands:
    centres, widths = (part.optional(key, part.array) for key in ("wavelengths", "fwhm"))
    return Bands(part.array("used"), centres, widths, part.optional("names", part.texts))


def _regression(part: Section, blend: Blend | None) -> Regression:
    return Regression(
        mean=part.array("mean"),
        scale=part.array("scale"),
        basis=part.array("basis"),
        plane=part.array("plane"),
        kernel=part.part("kernel", lambda k: KernelFeatures(k.text("name"), k.array("landmarks"), k.array("mean"))),
        rotation=part.array("rotation"),
        coefficients=part.array("coefficients"),
        intercept=part.number("intercept"),
        explained=part.array("explained"),
        blend=blend,
    )


def _blend(part: Section) -> Blend:
    members = part.sections("members")
    weights = tuple(member.number("weight") for member in members)
    return Blend(tuple(map(_member, members)), weights, part.number("typical_error"))


def _member(part: Section) -> Member:
    width, axes = part.optional("width", part.number), part.array("axes")
    # A linear member's last axis stands for all its weak components.
    rank = len(np.atleast_2d(axes)) - (width is None)
    return Member(
        recipe=MemberRecipe(part.text("view"), part.number("ridge"), width, part.flag("tempered"), rank),
        normalises=part.flag("normalises"),
        axes=axes,
        centre=part.array("centre"),
        coefficients=part.array("coefficients"),
        intercept=part.number("intercept"),
        landmarks=part.optional("landmarks", part.array),
        spacing=part.number("spacing"),
    )


def _limits(part: Section) -> NoveltyLimits:
    return NoveltyLimits(part.number("t2"), part.number("q"), part.number("plane"), part.optional("doubt", part.number))


def _rule(part: Section) -> IntervalRule:
    count = part.optional("n_components", part.count)
    return IntervalRule(part.text("method"), part.number("level"), part.flag("asymmetric"), part.count("n_bins"), count)


def _widths(part: Section, rule: IntervalRule, *, is_optional: bool) -> Widths | None:
    if rule.method == "binned":
        bins = part.section("bins")
        return BinnedWidths(bins.array("edges"), bins.array("quantiles"), bins.array("weights"))
    if is_optional and part.optional("below", part.number) is None:
        return None
    return Factors(part.number("below"), part.number("above"))


def _scale(part: Section, limits: NoveltyLimits | None) -> ErrorScale:
    curves, growth = part.optional("curves", part.section), None
    if curves is None:
        return ErrorScale.constant()
    if limits:
        growth = part.part("growth", lambda g: Growth(limits, g.number("usual_novelty"), g.number("usual_scale")))
    return ErrorScale(curves.array("knots"), curves.array("heights"), curves.array("limits"), growth)


def _adaptation(part: Section, limits: NoveltyLimits | None) -> Adaptation:
    before, line = part.section("original"), part.section("line")
    error = before.optional("typical_error", before.number)
    return Adaptation(
        curves=_scale(before, limits),
        limits=limits,
        original=Original(before.number("usual_spread"), error, before.flag("had_skill")),
        line=Line(
            centre=line.number("centre"),
            offset=line.number("offset"),
            slope=line.number("slope"),
            covariance=line.array("covariance"),
            noise=line.number("noise"),
            freedom=line.number("freedom"),
        ),
        anchors=part.array("anchors"),
        reach=part.number("reach"),
        known_novelty=part.number("known_novelty"),
        usual_scale=part.number("usual_scale"),
        spectra=part.array("spectra"),
        observed=part.array("observed"),
        groups=part.array("groups"),
    )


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
    if sites := document.optional("left_out_sites", document.section):
        evidence = LeftOutSites.over(evidence, _rows(sites), sites.texts("names"))
    return evidence


def _folds(part: Section) -> Folds:
    return Folds(part.text("why"), part.optional("plots", part.array), part.optional("outline", part.array))


def _rows(part: Section) -> HeldOut:
    observed = part.array("observed")
    if of_format_1 := part.optional("position", part.section):
        values, plots = np.insert(of_format_1.array("values"), [4, 4], 0, axis=0), Plots.unknown(observed.size)
    else:
        require(len(part.array("distances")) == 3, "the calibration rows lack a distance")
        values = np.vstack([part.array(key) for key in ("estimate", "distances", "doubt", "to_local_plots", "scores")])
        ids = np.array(part.array("ids").tobytes().decode().split("\n")[:-1], dtype=object)
        plots = Plots(ids, part.optional("coordinates", part.array), part.optional("crs", part.text))
    return HeldOut(observed, Position(values), part.array("scale"), part.array("groups"), plots)


def _record(part: Section) -> FitRecord:
    return FitRecord(
        method=part.text("method"),
        standardize=part.flag("standardize"),
        kernel_width=part.optional("kernel_width", part.number),
        ridge=part.number("ridge"),
        rmse_by_count=part.array("rmse_by_count"),
        n_groups=part.count("n_groups"),
        marks=part.array("marks"),
        version=part.text("version"),
        publication=part.part("publication", _publication),
        suspects=part.optional("suspects", part.texts) or (),
    )


def _publication(part: Section) -> Publication:
    rmse, r2 = (part.optional(key, part.number) for key in ("rmse", "r2"))
    return Publication(part.text("file"), part.count("members"), part.optional("n_components", part.count), rmse, r2)
