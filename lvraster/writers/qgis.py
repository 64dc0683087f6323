"""QGIS styles. QGIS applies a .qml file that lies beside a raster of the same name."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from lvraster.model.prediction import FLAG_MEANINGS, Flag

# Five stops each of viridis and magma, which the quick-look uses too.
_VALUE_COLOURS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_WIDTH_COLOURS = ("#000004", "#51127c", "#b73779", "#fc8961", "#fcfdbf")
_NOVELTY_STOPS = ((0.0, "#313695"), (1.0, "#ffffbf"), (3.0, "#a50026"))
_FLAG_COLOURS = {
    0: "#d9f0d3",
    Flag.MASKED: "#bababa",
    Flag.INVALID_BAND: "#404040",
    Flag.NOVEL_SPECTRUM: "#d6604d",
    Flag.BEYOND_TRAINING_RANGE: "#fdb863",
    Flag.NOVEL_SPECTRUM | Flag.BEYOND_TRAINING_RANGE: "#8e0152",
}


def ramp_style(layer: str, usual: tuple[float, float], unit: str | None) -> bytes:
    """Band 1 in a colour ramp over its usual range."""
    low, high = usual if usual[1] > usual[0] else (usual[0], usual[0] + (abs(usual[0]) or 1))
    colours = _WIDTH_COLOURS if layer == "half_width" else _VALUE_COLOURS
    stops = _NOVELTY_STOPS if layer == "novelty" else tuple(zip(np.linspace(low, high, 5), colours, strict=True))
    suffix = f" {unit}" if unit and layer != "novelty" else ""
    limits = {"classificationMin": f"{stops[0][0]:.7g}", "classificationMax": f"{stops[-1][0]:.7g}"}
    root, renderer = _renderer("singlebandpseudocolor", limits)
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED", clip="0")
    _add_entries(shader, "item", ((f"{value:.7g}", colour, f"{value:.3g}{suffix}") for value, colour in stops))
    SubElement(shader, "rampLegendSettings", useContinuousLegend="1", suffix=suffix)
    return _document(root)


def flags_style() -> bytes:
    def meaning(value: int) -> str:
        return ", ".join(name.replace("_", " ") for name, bit in FLAG_MEANINGS.items() if value & bit) or "ordinary"

    root, renderer = _renderer("paletted", {})
    entries = ((str(int(value)), colour, meaning(value)) for value, colour in _FLAG_COLOURS.items())
    _add_entries(SubElement(renderer, "colorPalette"), "paletteEntry", entries)
    return _document(root)


def _renderer(kind: str, attributes: dict[str, str]) -> tuple[Element, Element]:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    pipe = SubElement(root, "pipe")
    return root, SubElement(pipe, "rasterrenderer", attributes, type=kind, band="1", opacity="1", alphaBand="-1")


def _add_entries(parent: Element, tag: str, entries: Iterable[tuple[str, str, str]]) -> None:
    for value, colour, label in entries:
        SubElement(parent, tag, value=value, color=colour, label=label, alpha="255")


def _document(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True)
