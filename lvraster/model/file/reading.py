"""The parts of a model, from a document of any released format."""

from dataclasses import replace
from typing import Any

import numpy as np

from lvraster.errors import require
from lvraster.intervals.adaptation import Adaptation, Original
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.calibration import HeldOut, IntervalRule, LeftOutSites, Widths
from lvraster.intervals.growth import Growth
from lvraster.intervals.line import Line
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.plots import Plots
from lvraster.intervals.scale import ErrorScale, ScaledWidths
from lvraster.intervals.target import Target
from lvraster.latent.blend import Blend, Member, MemberRecipe
from lvraster.latent.regression import KernelFeatures, Position, Regression
from lvraster.model.file.archive import Section, Unsupported
from lvraster.model.file.writing import FORMAT_NAME, FORMAT_VERSION
from lvraster.model.record import FitRecord, Publication
from lvraster.spectra.bands import Bands


def parts_of(document: Section, name: str) -> dict[str, Any]:
    """The arguments of `Model`."""
    version = document.count("format_version")
    if version > FORMAT_VERSION:
        raise Unsupported(
            f"{name} has format version {version}, newer than this release's {FORMAT_VERSION}. Upgrade lvraster."
        )
    require(document.text("format") == FORMAT_NAME and version >= 1, "unknown format")
    if version == 1:
        document = _from_format_1(document.section("model"))
    spectra, intervals = document.section("spectra"), document.section("intervals")
    limits = document.part("novelty_limits", _limits)
    adaptation = document.part("adaptation", lambda part: _adaptation(part, limits))
    regression = _regression(document.section("latent_space"), document.part("blend", _blend))
    if adaptation:
        correction = adaptation.line.correction(document.section("adaptation").array("anchors"))
        regression = replace(regression, correction=correction)
    return {
        "target": _target(document.section("target")),
        "bands": _bands(spectra),
        "brightness": spectra.number("brightness"),
        "preprocessing": spectra.texts("preprocessing"),
        "regression": regression,
        "limits": limits,
        "rule": _rule(intervals),
        "widths": _widths(intervals, limits, adaptation),
        "held_out": _rows(document.section("calibration")),
        "sites": document.part("left_out_sites", lambda sites: LeftOutSites(sites.texts("names"), _rows(sites))),
        "adaptation": adaptation,
        "record": _record(document.section("fit")),
    }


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
    width = part.optional("width", part.number)
    return Member(
        recipe=MemberRecipe(part.text("view"), part.number("ridge"), width, part.flag("tempered")),
        normalises=part.flag("normalises"),
        axes=part.array("axes"),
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


def _widths(part: Section, limits: NoveltyLimits | None, adaptation: Adaptation | None) -> Widths | None:
    if bins := part.optional("bins", part.section):
        return BinnedWidths(bins.array("edges"), bins.array("quantiles"), bins.array("weights"))
    if part.optional("below", part.number) is None and limits is None:
        return None
    scale = adaptation if adaptation and not part.optional("curves", part.section) else _scale(part, limits)
    return ScaledWidths(scale, part.number("below"), part.number("above"))


def _scale(part: Section, limits: NoveltyLimits | None) -> ErrorScale:
    curves, growth = part.section("curves"), None
    if limits:
        growth = part.part("growth", lambda g: Growth(limits, g.number("usual_novelty"), g.number("usual_scale")))
    return ErrorScale(curves.array("knots"), curves.array("heights"), curves.array("limits"), growth)


def _adaptation(part: Section, limits: NoveltyLimits | None) -> Adaptation:
    before, line = part.section("original"), part.section("line")
    error = before.optional("typical_error", before.number)
    return Adaptation(
        original=Original(
            _scale(before, limits), limits, before.number("usual_spread"), error, before.flag("had_skill")
        ),
        line=Line(
            centre=line.number("centre"),
            offset=line.number("offset"),
            slope=line.number("slope"),
            covariance=line.array("covariance"),
            noise=line.number("noise"),
            freedom=line.number("freedom"),
        ),
        reach=part.number("reach"),
        known_novelty=part.number("known_novelty"),
        usual_scale=part.number("usual_scale"),
        spectra=part.array("spectra"),
        observed=part.array("observed"),
        groups=part.array("groups"),
    )


def _rows(part: Section) -> HeldOut:
    observed = part.array("observed")
    if of_format_1 := part.optional("position", part.section):
        values, plots = np.insert(of_format_1.array("values"), [4, 4], 0, axis=0), Plots.unknown(observed.size)
    else:
        require(len(part.array("distances")) == 3, "the calibration rows lack a distance")
        values = np.vstack([part.array(key) for key in ("estimate", "distances", "doubt", "to_local_plots", "scores")])
        ids = np.array(part.array("ids").tobytes().decode().split("\n")[:-1], dtype=object)
        plots = Plots(ids, part.optional("coordinates", part.array), part.optional("crs", part.text))
    return HeldOut(part.text("source"), observed, Position(values), part.array("scale"), part.array("groups"), plots)


def _record(part: Section) -> FitRecord:
    return FitRecord(
        method=part.text("method"),
        standardize=part.flag("standardize"),
        kernel_width=part.optional("kernel_width", part.number),
        ridge=part.number("ridge"),
        rmse_by_count=part.array("rmse_by_count"),
        n_groups=part.count("n_groups"),
        columns=part.texts("columns"),
        marks=part.array("marks"),
        version=part.text("version"),
        publication=part.part("publication", _publication),
        suspects=part.optional("suspects", part.texts) or (),
    )


def _publication(part: Section) -> Publication:
    rmse, r2 = (part.optional(key, part.number) for key in ("rmse", "r2"))
    return Publication(part.text("file"), part.count("members"), part.optional("n_components", part.count), rmse, r2)
