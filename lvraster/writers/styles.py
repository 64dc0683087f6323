"""QGIS styles. QGIS applies a .qml file that lies beside a raster of the same name.

A style sees one band, so novel pixels are shown by a second layer, the flags, which a .qlr file lays over the map.
"""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, fromstring, indent, tostring

import numpy as np

from lvraster.intervals.chances import WORDS
from lvraster.model.prediction import FLAG_MEANINGS, Flag

# Five stops each of viridis and magma, which the quick-look uses too.
_VALUE_COLOURS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_WIDTH_COLOURS = ("#000004", "#51127c", "#b73779", "#fc8961", "#fcfdbf")
# From very unlikely to very likely. Green to purple, since grey means novel and blue to red is novelty's own.
CHANCE_COLOURS = ("#1b7837", "#a6dba0", "#fff3b0", "#c2a5cf", "#762a83")
_NOVELTY_STOPS = ((0.0, "#313695"), (1.0, "#ffffbf"), (3.0, "#a50026"))
# Colour and opacity. Laid over its map, the flags layer greys the novel pixels and lets the ordinary ones through.
_FLAG_COLOURS = {
    0: ("#ffffff", 0),
    Flag.MASKED: ("#e8e8e8", 255),
    Flag.INVALID_BAND: ("#404040", 255),
    Flag.NOVEL_SPECTRUM: ("#a8a8a8", 230),
    Flag.MASKED | Flag.NOVEL_SPECTRUM: ("#a8a8a8", 255),
    Flag.BEYOND_TRAINING_RANGE: ("#fdb863", 90),
    Flag.NOVEL_SPECTRUM | Flag.BEYOND_TRAINING_RANGE: ("#8c8c8c", 230),
}
_NOTE = "Novel pixels, where no interval holds, are unmarked here. Open the map's .qlr file to see them in grey."
_NOTE_WITHOUT_NOVELTY = "This map has no novelty, so clouds and roofs go unmarked."


def layer_definition(name: str, styled: Iterable[tuple[str, str, bytes]], crs: str | None) -> bytes:
    """A group of layers, from the top down. Each is a title, the name of a file beside this one, and a style."""
    root = Element("qlr")
    shown = {"checked": "Qt::Checked", "expanded": "1"}
    group = SubElement(SubElement(root, "layer-tree-group", shown, name=""), "layer-tree-group", shown, name=name)
    layers = SubElement(root, "maplayers")
    for number, (title, file, style) in enumerate(styled):
        facts = {"id": f"lvraster_{number}", "datasource": f"./{file}", "layername": title}
        SubElement(group, "layer-tree-layer", shown, id=facts["id"], name=facts["layername"], providerKey="gdal")
        layer = SubElement(layers, "maplayer", type="raster")
        for tag, text in (facts | {"provider": "gdal"}).items():
            SubElement(layer, tag).text = text
        SubElement(SubElement(SubElement(layer, "srs"), "spatialrefsys"), "wkt").text = crs
        layer.extend(fromstring(style).findall("pipe"))
    return _document(root)


def ramp_style(layer: str, usual: tuple[float, float], unit: str | None, *, has_novelty: bool) -> bytes:
    """Band 1 in a colour ramp over its usual range."""
    low, high = usual if usual[1] > usual[0] else (usual[0], usual[0] + (abs(usual[0]) or 1))
    colours = _WIDTH_COLOURS if layer == "half_width" else _VALUE_COLOURS
    stops = _NOVELTY_STOPS if layer == "novelty" else tuple(zip(np.linspace(low, high, 5), colours, strict=True))
    suffix = f" {unit}" if unit and layer != "novelty" else ""
    limits = {"classificationMin": f"{stops[0][0]:.7g}", "classificationMax": f"{stops[-1][0]:.7g}"}
    root, renderer = _renderer("singlebandpseudocolor", limits)
    SubElement(root, "userNotes", value=_NOTE if has_novelty else _NOTE_WITHOUT_NOVELTY)
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED", clip="0")
    _add_entries(shader, "item", ((f"{value:.7g}", colour, f"{value:.3g}{suffix}", 255) for value, colour in stops))
    SubElement(shader, "rampLegendSettings", useContinuousLegend="1", suffix=suffix)
    return _document(root)


def chance_style(band: int) -> bytes:
    """A chance in the classes that people have words for."""
    root, renderer = _renderer("singlebandpseudocolor", {"classificationMin": "0", "classificationMax": "1"}, band)
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="DISCRETE", clip="0")
    classes = zip(WORDS.items(), [0, *WORDS.values()], CHANCE_COLOURS, strict=False)
    entries = (
        (f"{top:.7g}", colour, f"{word} ({100 * low:.0f}-{100 * top:.0f} %)", 255)
        for (word, top), low, colour in classes
    )
    _add_entries(shader, "item", entries)
    return _document(root)


def flags_style() -> bytes:
    def meaning(value: int) -> str:
        return ", ".join(name.replace("_", " ") for name, bit in FLAG_MEANINGS.items() if value & bit) or "ordinary"

    root, renderer = _renderer("paletted", {})
    entries = ((str(int(value)), colour, meaning(value), alpha) for value, (colour, alpha) in _FLAG_COLOURS.items())
    _add_entries(SubElement(renderer, "colorPalette"), "paletteEntry", entries)
    return _document(root)


def _renderer(kind: str, attributes: dict[str, str], band: int = 1) -> tuple[Element, Element]:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Notes")
    pipe = SubElement(root, "pipe")
    return root, SubElement(pipe, "rasterrenderer", attributes, type=kind, band=str(band), opacity="1", alphaBand="-1")


def _add_entries(parent: Element, tag: str, entries: Iterable[tuple[str, str, str, int]]) -> None:
    for value, colour, label, alpha in entries:
        SubElement(parent, tag, value=value, color=colour, label=label, alpha=str(alpha))


def _document(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True)
