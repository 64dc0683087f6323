"""A model in plain words and values."""

from typing import Any

import numpy as np

from lvraster.intervals.target import Target
from lvraster.latent.blend import Member
from lvraster.model.parts import Parts
from lvraster.spectra.views import VIEW_WORDS

_METHODS = {"pls": "PLS", "pcr": "PCR", "kpls": "kernel PLS", "kpcr": "kernel PCR"}


def describe(model: Parts) -> dict[str, Any]:
    target, record, calibration, bands = model.target, model.record, model.calibration, model.input.bands
    kernel, published = model.regression.kernel, record.publication
    skill, evidence = calibration.skill, calibration.evidence
    return {
        "target": target.name,
        "unit": target.unit,
        "training_range": [target.training_min, target.training_max],
        "transform": target.transform,
        "bounds": [target.lower_bound, target.upper_bound],
        "bounds_are_inferred": target.inferred,
        "method": record.method,
        "regression": _describe_regression(model),
        "n_components": published.n_components if published else model.regression.n_components,
        "kernel": kernel and kernel.name,
        "kernel_width": record.kernel_width,
        "ridge": record.ridge,
        "n_bands": model.regression.mean.size,
        "band_ranges": bands.describe(bands.good),
        "preprocessing": list(model.input.preprocessing),
        "n_training_rows": record.n_rows,
        "intervals": calibration.rule.method if calibration.widths else "none",
        "asymmetric": calibration.rule.asymmetric,
        "level": calibration.rule.level,
        "calibration": evidence.name,
        "n_calibration_groups": evidence.rows.n_groups,
        "n_clusters": evidence.n_clusters or None,
        "plot_size": model.input.plot_size and model.input.plot_size.typical,
        "sites": list(evidence.sites),
        "plots_have_positions": evidence.rows.plots.coordinates is not None,
        "rmse": None if np.isnan(skill.rmse) else skill.rmse,
        "r2": None if np.isnan(skill.r2) else skill.r2,
        "has_skill": None if np.isnan(skill.r2) else skill.is_real,
        "promise": calibration.promise,
        "fitted_with": f"lvraster {record.version}",
    }


def describe_bounds(target: Target) -> str | None:
    """The target's limits and where they came from, or None if it has none."""
    ends = (("at least", target.lower_bound), ("at most", target.upper_bound))
    limits = " and ".join(f"{words} {bound:g}" for words, bound in ends if bound is not None)
    return limits + ", inferred from the measurements (--bounds none undoes that)" * target.inferred if limits else None


def _describe_regression(model: Parts) -> str:
    regression, method, steps = model.regression, model.record.method, model.input.preprocessing
    if published := model.record.publication:
        words = f"the published PLS model {published.file}"
        words += f", the mean of {published.members} members" if published.members > 1 else ""
    elif (blend := regression.blend) is None:
        count, kernel = regression.n_components, f" ({regression.kernel.name})" if regression.kernel else ""
        words = f"{_METHODS[method]}{kernel} with {count} component{'s' * (count > 1)}"
    elif len(blend.members) == 1:
        words = _describe_member(blend.members[0])
    else:
        shares = zip(blend.members, blend.weights, strict=True)
        words = "a blend of " + "; ".join(f"{100 * weight:.0f} % {_describe_member(m)}" for m, weight in shares)
    words += f", after {', '.join(steps)}" if steps else ""
    return words + (f", corrected by a line through {model.adaptation.n_plots} local plots" if model.adaptation else "")


def _describe_member(member: Member) -> str:
    view = VIEW_WORDS[member.recipe.view]
    if member.landmarks is None:
        return f"linear ridge regression on {view}"
    return f"kernel regression on {len(member.axes)} {'evened-out ' * member.recipe.tempered}components of {view}"
