"""QGIS styles. QGIS applies a .qml file that lies beside a raster of the same name."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from lvraster.model.prediction import FLAG_MEANINGS, Flag
from lvraster.writers.statistics import EMPTY

# Five stops each of viridis and magma, which the quick-look uses too.
_VALUE_COLOURS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
_WIDTH_COLOURS = ("#000004", "#51127c", "#b73779", "#fc8961", "#fcfdbf")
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
# The opacities across a hatch. None is zero, which would tell other programs that the pixel has no value.
_HATCH = np.array([120, 30, 30], np.uint8)
_NOTE_WITHOUT_MASK = "Lay the _flags raster over this one to grey out the novel pixels, where no interval holds."
_NOTE_WITH_MASK = "Pale, hatched pixels are novel: unlike the training spectra, so that no interval holds."
_NOTE_WITHOUT_NOVELTY = "This map has no novelty, so clouds and roofs go unmarked."
_NEEDS_MASK = " This style draws nothing unless the .msk file lies beside the raster."


def opacity(flags: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A mask for the pixels in these rows and columns: 255 if ordinary, 0 if empty, and faint stripes if novel."""
    mask = (flags & EMPTY == 0) * np.uint8(255)
    is_novel = flags & (EMPTY | int(Flag.NOVEL_SPECTRUM)) == int(Flag.NOVEL_SPECTRUM)
    down, across = np.divmod(np.flatnonzero(is_novel), columns.size)
    mask[down, across] = _HATCH[(rows[down] + columns[across]) % _HATCH.size]
    return mask


def ramp_style(
    layer: str, usual: tuple[float, float], unit: str | None, mask_band: int | None, *, has_novelty: bool
) -> bytes:
    """Band 1 in a colour ramp over its usual range, as opaque as `mask_band` says."""
    low, high = usual if usual[1] > usual[0] else (usual[0], usual[0] + (abs(usual[0]) or 1))
    colours = _WIDTH_COLOURS if layer == "half_width" else _VALUE_COLOURS
    stops = _NOVELTY_STOPS if layer == "novelty" else tuple(zip(np.linspace(low, high, 5), colours, strict=True))
    suffix = f" {unit}" if unit and layer != "novelty" else ""
    limits = {"classificationMin": f"{stops[0][0]:.7g}", "classificationMax": f"{stops[-1][0]:.7g}"}
    root, renderer = _renderer("singlebandpseudocolor", limits)
    if mask_band:
        renderer.set("alphaBand", str(mask_band))
    note = _NOTE_WITHOUT_NOVELTY if not has_novelty else _NOTE_WITH_MASK if mask_band else _NOTE_WITHOUT_MASK
    SubElement(root, "userNotes", value=note + _NEEDS_MASK * bool(mask_band))
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType="INTERPOLATED", clip="0")
    _add_entries(shader, "item", ((f"{value:.7g}", colour, f"{value:.3g}{suffix}", 255) for value, colour in stops))
    SubElement(shader, "rampLegendSettings", useContinuousLegend="1", suffix=suffix)
    return _document(root)


def flags_style() -> bytes:
    def meaning(value: int) -> str:
        return ", ".join(name.replace("_", " ") for name, bit in FLAG_MEANINGS.items() if value & bit) or "ordinary"

    root, renderer = _renderer("paletted", {})
    entries = ((str(int(value)), colour, meaning(value), alpha) for value, (colour, alpha) in _FLAG_COLOURS.items())
    _add_entries(SubElement(renderer, "colorPalette"), "paletteEntry", entries)
    return _document(root)


def _renderer(kind: str, attributes: dict[str, str]) -> tuple[Element, Element]:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Notes")
    pipe = SubElement(root, "pipe")
    return root, SubElement(pipe, "rasterrenderer", attributes, type=kind, band="1", opacity="1", alphaBand="-1")


def _add_entries(parent: Element, tag: str, entries: Iterable[tuple[str, str, str, int]]) -> None:
    for value, colour, label, alpha in entries:
        SubElement(parent, tag, value=value, color=colour, label=label, alpha=str(alpha))


def _document(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True)
