"""Showing what an algorithm has made."""

from __future__ import annotations

from os.path import realpath
from pathlib import Path
from typing import Any

import qgis.utils
from qgis.core import (
    QgsClassificationQuantile,
    QgsGraduatedSymbolRenderer,
    QgsLayerDefinition,
    QgsStyle,
    QgsSymbol,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtGui import QDesktopServices

_PART_OF = "lvraster/map"


def show_report(path: str) -> None:
    if path and qgis.utils.iface:
        QDesktopServices.openUrl(QUrl.fromLocalFile(path))


def show_map(path: str, context: Any) -> None:
    """Load a map as the group that lvraster has styled, with its novel pixels and its chances."""
    definition = Path(path).with_suffix(".qlr")
    _remove_earlier(path, context.project())
    if definition.is_file() and (project := _take_over(path, context)):
        group = project.layerTreeRoot().insertGroup(0, definition.stem)
        for layer in QgsLayerDefinition.loadLayerDefinitionLayers(str(definition)):
            layer.setCustomProperty(_PART_OF, realpath(path))
            group.addLayer(project.addMapLayer(layer, False))


def show_zones(path: str, context: Any) -> None:
    """Load the zones, coloured by their means."""
    _remove_earlier(path, context.project())
    if not path.lower().endswith(".csv") and (project := _take_over(path, context)):
        layer, renderer = QgsVectorLayer(path, Path(path).stem), QgsGraduatedSymbolRenderer("mean")
        renderer.setSourceSymbol(QgsSymbol.defaultSymbol(layer.geometryType()))
        method = QgsClassificationQuantile()
        method.setLabelTrimTrailingZeroes(True)
        renderer.setClassificationMethod(method)
        renderer.updateClasses(layer, 5)
        renderer.updateColorRamp(QgsStyle.defaultStyle().colorRamp("Viridis"))
        layer.setRenderer(renderer)
        project.layerTreeRoot().insertLayer(0, project.addMapLayer(layer, False))


def _remove_earlier(path: str, project: Any) -> None:
    """The layers of a replaced output would show its new values under their old names and classes."""
    for layer in project.mapLayers().values() if project else ():
        # Unlike pathlib, this takes any source, such as a database's.
        if realpath(layer.customProperty(_PART_OF) or layer.source().partition("|")[0]) == realpath(path):
            root = project.layerTreeRoot()
            group = node.parent() if (node := root.findLayer(layer)) else root
            project.removeMapLayer(layer)
            if group is not root and not group.children():
                group.parent().removeChildNode(group)


def _take_over(path: str, context: Any) -> Any:
    """The project into which QGIS would have loaded this output, with no style. It then does not."""
    waiting = context.layersToLoadOnCompletion()
    details = waiting.pop(path, None)
    context.setLayersToLoadOnCompletion(waiting)
    return details and (details.project or context.project())
