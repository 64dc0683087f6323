"""A model as a document of the current format."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lvraster.intervals.adaptation import Adaptation
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.calibration import HeldOut, IntervalRule, Widths
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.target import Target
from lvraster.latent.blend import Blend, Member
from lvraster.latent.regression import Correction, Regression
from lvraster.model.record import FitRecord, Publication

if TYPE_CHECKING:
    from lvraster.model.model import Model

FORMAT_NAME, FORMAT_VERSION = "lvraster-model", 2

Entries = dict[str, Any]


def document_of(model: "Model") -> Entries:
    bands, sites, blend, correction = model.bands, model.sites, model.regression.blend, model.regression.correction
    return {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "target": _target(model.target),
        "spectra": {
            "used": bands.good,
            "wavelengths": bands.wavelengths,
            "fwhm": bands.fwhm,
            "names": bands.names,
            "brightness": model.brightness,
            "preprocessing": model.preprocessing,
        },
        "latent_space": _latent_space(model.regression),
        "blend": blend and _blend(blend),
        "novelty_limits": model.limits and _limits(model.limits),
        "intervals": _rule(model.rule) | _widths(model.widths),
        "calibration": _rows(model.held_out),
        "left_out_sites": sites and {"names": sites.names, **_rows(sites.rows)},
        "adaptation": _adaptation(model.adaptation, correction) if model.adaptation and correction else None,
        "fit": _record(model.record),
    }


def _target(target: Target) -> Entries:
    return {
        "name": target.name,
        "unit": target.unit,
        "transform": target.transform,
        "lower_bound": target.lower_bound,
        "upper_bound": target.upper_bound,
        "training_min": target.training_min,
        "training_max": target.training_max,
    }


def _latent_space(regression: Regression) -> Entries:
    kernel = regression.kernel
    return {
        "mean": regression.mean,
        "scale": regression.scale,
        "basis": regression.basis,
        "plane": regression.plane,
        "kernel": kernel and {"name": kernel.name, "landmarks": kernel.landmarks, "mean": kernel.mean},
        "rotation": regression.rotation,
        "coefficients": regression.coefficients,
        "intercept": regression.intercept,
        "explained": regression.explained,
    }


def _blend(blend: Blend) -> Entries:
    members = [_member(member, weight) for member, weight in zip(blend.members, blend.weights, strict=True)]
    return {"typical_error": blend.typical_error, "members": members}


def _member(member: Member, weight: float) -> Entries:
    return {
        "weight": weight,
        "view": member.recipe.view,
        "ridge": member.recipe.ridge,
        "width": member.recipe.width,
        "tempered": member.recipe.tempered,
        "normalises": member.normalises,
        "axes": member.axes,
        "centre": member.centre,
        "landmarks": member.landmarks,
        "spacing": member.spacing,
        "coefficients": member.coefficients,
        "intercept": member.intercept,
    }


def _limits(limits: NoveltyLimits) -> Entries:
    return {"t2": limits.t2, "q": limits.q, "plane": limits.plane, "doubt": limits.doubt}


def _rule(rule: IntervalRule) -> Entries:
    return {
        "method": rule.method,
        "level": rule.level,
        "asymmetric": rule.asymmetric,
        "n_bins": rule.n_bins,
        "n_components": rule.n_components,
    }


def _widths(widths: Widths | None) -> Entries:
    if isinstance(widths, BinnedWidths):
        return {"bins": {"edges": widths.edges, "quantiles": widths.quantiles, "weights": widths.weights}}
    if widths is None:
        return {}
    scale = _scale(widths.scale) if isinstance(widths.scale, ErrorScale) else {}
    return {"below": widths.below, "above": widths.above, **scale}


def _scale(scale: ErrorScale) -> Entries:
    growth = scale.growth
    return {
        "curves": {"knots": scale.knots, "heights": scale.heights, "limits": scale.limits},
        "growth": growth and {"usual_novelty": growth.usual_novelty, "usual_scale": growth.usual_scale},
    }


def _adaptation(adaptation: Adaptation, correction: Correction) -> Entries:
    original, line = adaptation.original, adaptation.line
    return {
        "original": {
            **_scale(original.scale),
            "usual_spread": original.usual_spread,
            "typical_error": original.typical_error,
            "had_skill": original.had_skill,
        },
        "line": {
            "centre": line.centre,
            "offset": line.offset,
            "slope": line.slope,
            "covariance": line.covariance,
            "noise": line.noise,
            "freedom": line.freedom,
        },
        "anchors": correction.anchors,
        "reach": adaptation.reach,
        "known_novelty": adaptation.known_novelty,
        "usual_scale": adaptation.usual_scale,
        "spectra": adaptation.spectra,
        "observed": adaptation.observed,
        "groups": adaptation.groups,
    }


def _rows(rows: HeldOut) -> Entries:
    position = rows.position
    return {
        "source": rows.source,
        "observed": rows.observed,
        "groups": rows.groups,
        "estimate": position.estimate,
        "distances": position.distances,
        "doubt": position.doubt,
        "to_local_plots": position.to_local_plots,
        "scores": position.scores,
        "scale": rows.scale,
        "ids": np.frombuffer("".join(f"{name}\n" for name in rows.plots.ids).encode(errors="replace"), np.uint8),
        "coordinates": rows.plots.coordinates,
        "crs": rows.plots.crs,
    }


def _record(record: FitRecord) -> Entries:
    return {
        "version": record.version,
        "method": record.method,
        "standardize": record.standardize,
        "kernel_width": record.kernel_width,
        "ridge": record.ridge,
        "rmse_by_count": record.rmse_by_count,
        "n_groups": record.n_groups,
        "columns": record.columns,
        "marks": record.marks,
        "suspects": record.suspects,
        "publication": record.publication and _publication(record.publication),
    }


def _publication(publication: Publication) -> Entries:
    return {
        "file": publication.file,
        "members": publication.members,
        "n_components": publication.n_components,
        "rmse": publication.rmse,
        "r2": publication.r2,
    }
