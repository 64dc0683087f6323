"""The parts of a model, from a document of any released format."""

from typing import Any

import numpy as np

from lvraster.errors import require
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.calibration import HeldOut, IntervalRule, LeftOutSites, Widths
from lvraster.intervals.growth import Growth
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale, ScaledWidths
from lvraster.intervals.target import Target
from lvraster.latent.blend import Blend, Member, MemberRecipe
from lvraster.latent.regression import KernelFeatures, Position, Regression
from lvraster.model.file.archive import Section, Unsupported
from lvraster.model.file.writing import FORMAT_NAME, FORMAT_VERSION
from lvraster.model.record import FitRecord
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
    limits = _limits(document.section("novelty_limits"))
    return {
        "target": _target(document.section("target")),
        "bands": _bands(spectra),
        "brightness": spectra.number("brightness"),
        "preprocessing": spectra.texts("preprocessing"),
        "regression": _regression(document.section("latent_space"), document.part("blend", _blend)),
        "limits": limits,
        "rule": _rule(intervals),
        "widths": _widths(intervals, limits),
        "held_out": _rows(document.section("calibration")),
        "sites": document.part("left_out_sites", lambda sites: LeftOutSites(sites.texts("names"), _rows(sites))),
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
        training_min=part.number("training_min"),
        training_max=part.number("training_max"),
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


def _widths(part: Section, limits: NoveltyLimits) -> Widths:
    if bins := part.optional("bins", part.section):
        return BinnedWidths(bins.array("edges"), bins.array("quantiles"), bins.array("weights"))
    curves = part.section("curves")
    growth = part.part("growth", lambda g: Growth(limits, g.number("usual_novelty"), g.number("usual_scale")))
    scale = ErrorScale(curves.array("knots"), curves.array("heights"), curves.array("limits"), growth)
    return ScaledWidths(scale, part.number("below"), part.number("above"))


def _rows(part: Section) -> HeldOut:
    if of_format_1 := part.optional("position", part.section):
        values = np.insert(of_format_1.array("values"), 4, 0, axis=0)
    else:
        require(len(part.array("distances")) == 3, "the calibration rows lack a distance")
        values = np.vstack([part.array(key) for key in ("estimate", "distances", "doubt", "scores")])
    return HeldOut(
        part.text("source"), part.array("observed"), Position(values), part.array("scale"), part.array("groups")
    )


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
    )
