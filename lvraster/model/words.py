"""A regression in plain words."""

from lvraster.latent.blend import Member
from lvraster.latent.regression import Regression
from lvraster.spectra.views import VIEW_WORDS

_METHODS = {"pls": "PLS", "pcr": "PCR", "kpls": "kernel PLS", "kpcr": "kernel PCR"}


def describe_regression(method: str, regression: Regression, preprocessing: tuple[str, ...]) -> str:
    if (blend := regression.blend) is None:
        count, kernel = regression.n_components, f" ({regression.kernel.name})" if regression.kernel else ""
        words = f"{_METHODS[method]}{kernel} with {count} component{'s' * (count > 1)}"
    elif len(blend.members) == 1:
        words = _describe_member(blend.members[0])
    else:
        shares = zip(blend.members, blend.weights, strict=True)
        words = "a blend of " + "; ".join(f"{100 * weight:.0f} % {_describe_member(m)}" for m, weight in shares)
    return f"{words}, after {', '.join(preprocessing)}" if preprocessing else words


def _describe_member(member: Member) -> str:
    view = VIEW_WORDS[member.recipe.view]
    if member.landmarks is None:
        return f"linear ridge regression on {view}"
    return f"kernel regression on {len(member.axes)} {'evened-out ' * member.recipe.tempered}components of {view}"
