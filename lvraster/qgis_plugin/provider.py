"""The plugin and its entry in the Processing toolbox."""

from __future__ import annotations

from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithms import Adapt, Fit, Predict, Zonal


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "lvraster"

    def name(self) -> str:
        return "lvraster"

    def loadAlgorithms(self) -> None:
        for algorithm in (Fit, Predict, Adapt, Zonal):
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif"]

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return ["gpkg", "geojson", "csv"]

    def supportsNonFileBasedOutput(self) -> bool:
        return False


class Plugin:
    provider: Provider | None = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        QgsApplication.processingRegistry().removeProvider("lvraster")
        self.provider = None
