"""A model's regression and its promise, in plain words."""

from typing import TYPE_CHECKING

from lvraster.latent.blend import Member
from lvraster.spectra.views import VIEW_WORDS

if TYPE_CHECKING:
    from lvraster.model.model import Model

_METHODS = {"pls": "PLS", "pcr": "PCR", "kpls": "kernel PLS", "kpcr": "kernel PCR"}


def describe_promise(model: "Model") -> str:
    """What the intervals guarantee, for a map's reader."""
    level, source = f"{model.level * 100:g} %", model.held_out.source
    like = "on average over new samples like the calibration samples; not for each pixel"
    if source == "published":
        interval = "Its file gives no error, so it has no intervals"
        if model.widths:
            interval = f"Its {level} intervals take the authors' RMSE, {model.skill.rmse:.3g}, to hold everywhere"
        return f"No promise: nobody has tested this published model here. {interval}. Use `lvraster adapt` on plots."
    if model.rule.method == "binned":
        return f"No guarantee: averaged bin quantiles (Duma et al.) aim at {level} coverage and often fall short."
    if source.endswith("reused"):
        return f"No guarantee: calibrated on rows that the model was fitted on, so coverage may be far below {level}."
    if source == "adapted":
        return (
            f"Adapted on {model.held_out.n_groups} local plots, with no formal guarantee: coverage of about {level} at "
            "their site, on average over draws of such plots, if they were placed at random; not for each pixel."
        )
    if model.sites:
        return (
            f"Calibrated by leaving out each of {len(model.sites.names)} sites in turn, with no formal guarantee: "
            f"coverage of about {level}, on average over new sites that differ as these do; not for each site or pixel."
        )
    if source == "split":
        return f"Guaranteed: coverage of at least {level}, {like}."
    return f"Cross-validated, with no formal guarantee: coverage of about {level}, {like}."


def describe_regression(model: "Model") -> str:
    regression, method = model.regression, model.record.method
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
    words += f", after {', '.join(model.preprocessing)}" if model.preprocessing else ""
    return words + (f", corrected by a line through {model.adaptation.n_plots} local plots" if model.adaptation else "")


def _describe_member(member: Member) -> str:
    view = VIEW_WORDS[member.recipe.view]
    if member.landmarks is None:
        return f"linear ridge regression on {view}"
    return f"kernel regression on {len(member.axes)} {'evened-out ' * member.recipe.tempered}components of {view}"
