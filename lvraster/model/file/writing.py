"""A model as a document of the current format."""

from typing import Any

import numpy as np

from lvraster.intervals.adaptation import Adaptation
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.evidence import Evidence
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.left_out import LeftOutClusters, LeftOutSites
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.target import Target
from lvraster.intervals.widths import IntervalRule, Widths
from lvraster.latent.blend import Blend, Member
from lvraster.latent.regression import Regression
from lvraster.model.parts import Parts
from lvraster.model.record import FitRecord, Publication

FORMAT_NAME, FORMAT_VERSION = "lvraster-model", 3

Entries = dict[str, Any]


def document_of(model: Parts) -> Entries:
    bands, blend, calibration, adaptation = (
        model.input.bands,
        model.regression.blend,
        model.calibration,
        model.adaptation,
    )
    gauge, size, folds = calibration.gauge, model.input.plot_size, calibration.folds
    return {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "target": _target(model.target),
        "spectra": {
            "used": bands.good,
            "wavelengths": bands.wavelengths,
            "fwhm": bands.fwhm,
            "names": bands.names,
            "brightness": model.input.brightness,
            "preprocessing": model.input.preprocessing,
            "lows": model.input.lows,
            "shares": model.input.shares,
            "gain": model.input.gain,
            "plot_size": size and {"typical": size.typical, "small": size.small, "large": size.large},
        },
        "latent_space": _latent_space(model.regression),
        "blend": blend and _blend(blend),
        "novelty_limits": gauge.limits and _limits(gauge.limits),
        "intervals": _rule(calibration.rule) | _widths(calibration.widths, None if adaptation else gauge.curves),
        **_evidence(calibration.evidence),
        "folds": folds and {"why": folds.why, "plots": folds.plots, "outline": folds.outline},
        "adaptation": adaptation and _adaptation(adaptation),
        "fit": _record(model.record, model.input.columns),
    }


def _target(target: Target) -> Entries:
    return {
        "name": target.name,
        "unit": target.unit,
        "transform": target.transform,
        "lower_bound": target.lower_bound,
        "upper_bound": target.upper_bound,
        "bounds_are_inferred": target.inferred,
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


def _widths(widths: Widths | None, curves: ErrorScale | None) -> Entries:
    if isinstance(widths, BinnedWidths):
        return {"bins": {"edges": widths.edges, "quantiles": widths.quantiles, "weights": widths.weights}}
    if widths is None:
        return {}
    return {"below": widths.below, "above": widths.above, **(_scale(curves) if curves else {})}


def _scale(scale: ErrorScale) -> Entries:
    growth = scale.growth
    return {
        "curves": {"knots": scale.knots, "heights": scale.heights, "limits": scale.limits},
        "growth": growth and {"usual_novelty": growth.usual_novelty, "usual_scale": growth.usual_scale},
    }


def _adaptation(adaptation: Adaptation) -> Entries:
    original, line = adaptation.original, adaptation.line
    return {
        "original": {
            **_scale(adaptation.curves),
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
        "anchors": adaptation.anchors,
        "reach": adaptation.reach,
        "known_novelty": adaptation.known_novelty,
        "usual_scale": adaptation.usual_scale,
        "spectra": adaptation.spectra,
        "observed": adaptation.observed,
        "groups": adaptation.groups,
    }


def _evidence(evidence: Evidence) -> Entries:
    if isinstance(evidence, LeftOutSites):
        sites = {"names": evidence.names, "source": evidence.name, **_rows(evidence.left_out)}
        return _evidence(evidence.within) | {"left_out_sites": sites}
    if isinstance(evidence, LeftOutClusters):
        return _evidence(evidence.within) | {"left_out_clusters": _rows(evidence.left_out)}
    calibration = {"source": evidence.name, **_rows(evidence.rows)}
    return {"calibration": calibration, "left_out_clusters": None, "left_out_sites": None}


def _rows(rows: HeldOut) -> Entries:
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
        "coordinates": rows.plots.coordinates,
        "crs": rows.plots.crs,
    }


def _record(record: FitRecord, columns: tuple[str, ...]) -> Entries:
    return {
        "version": record.version,
        "method": record.method,
        "standardize": record.standardize,
        "kernel_width": record.kernel_width,
        "ridge": record.ridge,
        "rmse_by_count": record.rmse_by_count,
        "n_groups": record.n_groups,
        "columns": columns,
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
