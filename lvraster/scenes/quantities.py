"""Telling reflectance from the radiance and uncertainty that are delivered in the same shape."""

import re

from lvraster.errors import LVRasterError

_REFLECTANCE = r"rfl|refl?|reflectance|corr|atm|boa|sr"
_RADIANCE = r"(f\d{6}t\d+p\d+r\d+)?rdn|rad|radiances?|l1[bg]|l1gst"
_UNCERTAINTY = r"(rfl|refl)?(unc|uncert|uncertainty|uncertainties)"
# These sensors' first level is radiance. Elsewhere L1 may be a flight line, or reflectance.
_FIRST_LEVEL = r"(prs|enmap\d*|desis hsi|eo1h\w+( \w+)?|av\d\w+( \w+)?) l1[a-z]*\b|prs l2b\b"
# Short words that, at the head of a name, are as likely to be a place's or a project's.
_AMBIGUOUS_START = r"(unc|rad|l1[bg])[-_ ]"
_RADIANCE_UNIT = r"(?<!ir)radiance|flick|w.*(?<![a-z])(sr|steradian)(?![a-z])"


def quantity_named(name: str) -> str | None:
    """What the name of a file or variable says that it holds: reflectance, radiance or uncertainty.

    >>> [quantity_named(name) for name in ("x_RFL_ORT", "x_rfl_unc.hdr", "x_rdn_v2", "x_rdn_refl", "unc_forest.tif")]
    ['reflectance', 'uncertainty', 'radiance', 'reflectance', None]
    """
    words = re.findall(r"[a-z0-9]+", name.lower())
    telling = words[1:] if re.match(_AMBIGUOUS_START, name, re.I) else words

    def says(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in telling)

    if says(_UNCERTAINTY):
        return "uncertainty"
    # A reflectance file often keeps the name of the radiance that it was made from.
    if says(_REFLECTANCE):
        return "reflectance"
    return "radiance" if says(_RADIANCE) or re.match(_FIRST_LEVEL, " ".join(words)) else None


def quantity_refusal(name: object, quantity: str, evidence: str, instead: str) -> LVRasterError:
    return LVRasterError(f"{name} holds {quantity} ({evidence}), but surface reflectance is needed. Use {instead}.")


def refuse_by_name(source: object, name: str) -> None:
    if (quantity := quantity_named(name)) in ("radiance", "uncertainty"):
        instead = "the reflectance product, or rename it if the name is wrong"
        raise quantity_refusal(source, str(quantity), f"by the name {name}", instead)


def refuse_by_metadata(source: object, unit: object, description: object = None) -> None:
    """A description that says radiance proves nothing: reflectance files often inherit their radiance file's."""
    if re.search(_RADIANCE_UNIT, str(unit), re.I):
        raise quantity_refusal(source, "radiance", f"its unit is {unit}", "the reflectance product")
    if re.search(r"(retrieval|reflectance)[ _]uncertaint|^uncertainty\b", str(description), re.I):
        raise quantity_refusal(source, "uncertainty", "by its description", "the reflectance product")
