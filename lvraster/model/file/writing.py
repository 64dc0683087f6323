"""A model as a document of the current format."""

import numpy as np

from lvraster.intervals.adaptation import Adaptation
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.evidence import Evidence
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.left_out import LeftOutClusters, LeftOutSites
from lvraster.intervals.scale import ErrorScale
from lvraster.intervals.widths import Widths
from lvraster.latent.blend import Blend
from lvraster.model.file.layout import FORMAT_NAME, FORMAT_VERSION, Entries, entries_of
from lvraster.model.parts import Parts


def document_of(model: Parts) -> Entries:
    blend, calibration, adaptation = model.regression.blend, model.calibration, model.adaptation
    curves = None if adaptation else calibration.gauge.curves
    return {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "target": entries_of(model.target),
        "spectra": entries_of(model.input.bands) | entries_of(model.input),
        "latent_space": entries_of(model.regression),
        "blend": blend and _blend(blend),
        "novelty_limits": entries_of(calibration.gauge.limits),
        "intervals": entries_of(calibration.rule) | _widths(calibration.widths, curves),
        **_evidence(calibration.evidence),
        "folds": entries_of(calibration.folds),
        "adaptation": adaptation and _adaptation(adaptation),
        "fit": entries_of(model.record) | {"columns": model.input.columns},
    }


def _blend(blend: Blend) -> Entries:
    weighted = zip(blend.members, blend.weights, strict=True)
    members = [{"weight": weight} | entries_of(member.recipe) | entries_of(member) for member, weight in weighted]
    return {"typical_error": blend.typical_error, "members": members}


def _widths(widths: Widths | None, curves: ErrorScale | None) -> Entries:
    if isinstance(widths, BinnedWidths):
        return {"bins": entries_of(widths)}
    return entries_of(widths) | (_scale(curves) if curves else {}) if widths else {}


def _scale(scale: ErrorScale) -> Entries:
    return {"curves": entries_of(scale), "growth": entries_of(scale.growth)}


def _adaptation(adaptation: Adaptation) -> Entries:
    return {"original": _scale(adaptation.curves) | entries_of(adaptation.original)} | entries_of(adaptation)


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
        **entries_of(rows.plots),
    }
