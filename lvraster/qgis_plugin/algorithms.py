"""Each algorithm is one of lvraster's commands, and each of its parameters one of that command's options."""

from __future__ import annotations

import re
import shlex
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .results import show_map, show_report, show_zones
from .running import run
from .vectors import exported, own_file

_MODELS = "lvraster models (*.lvm)"
# The rasters are a command's inputs, and have none.
_FLAGS = {
    "REFERENCE": "--reference",
    "ZONES": "--zones",
    "TARGET": "--target",
    "UNIT": "--unit",
    "GROUP": "--group",
    "MODEL": "--model",
    "ABOVE": "--above",
    "OUTPUT": "--output",
    "REPORT": "--report",
}


class _AnyRaster(QgsProcessingParameterRasterLayer):
    """A layer, or any file or URL: QGIS cannot open some that lvraster reads, such as PRISMA's."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        return _is_file(value) or super().checkValueIsAcceptable(value, context)


class _Command(QgsProcessingAlgorithm):
    """A subclass is named as its command. The first line of its docstring is its title, and the rest its help."""

    def name(self) -> str:
        return type(self).__name__.lower()

    def displayName(self) -> str:
        return str(self.__doc__).partition(".\n")[0]

    def shortHelpString(self) -> str:
        return "\n".join(" ".join(paragraph.split()) for paragraph in str(self.__doc__).split("\n\n")[1:])

    def createInstance(self) -> _Command:
        return type(self)()

    def initAlgorithm(self, config: Any = None) -> None:
        extra = QgsProcessingParameterString("EXTRA", f"Further options of `lvraster {self.name()}`", optional=True)
        extra.setFlags(extra.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
        for parameter in (*self.own_parameters(), extra):
            self.addParameter(parameter)

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, str]:
        self.outputs: dict[str, str] = {}
        # QGIS has asked before replacing a file.
        arguments = [self.name(), "--overwrite"]
        for definition in self.parameterDefinitions():
            arguments += self._arguments_for(definition, parameters, context, feedback)
        run(arguments, feedback)
        return self.outputs

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, str]:
        self.show(context)
        return self.outputs

    def show(self, context: Any) -> None:
        show_report(self.outputs.get("REPORT", ""))

    def _arguments_for(self, definition: Any, parameters: dict[str, Any], context: Any, feedback: Any) -> list[str]:
        name, flag = definition.name(), _FLAGS.get(definition.name())
        if name in ("SCENE", "MAP"):
            given = parameters[name]
            path = given if _is_file(given) else self.parameterAsRasterLayer(parameters, name, context).source()
            # QGIS shows one variable of a NetCDF map, and lvraster needs them all.
            return [re.sub(r'(?i)^NETCDF:"?(.+?)"?:\w+$', r"\1", path) if name == "MAP" else path]
        if name in ("REFERENCE", "ZONES"):
            source = self.parameterAsSource(parameters, name, context)
            is_part = isinstance(parameters[name], QgsProcessingFeatureSourceDefinition)
            whole = None if is_part else self.parameterAsVectorLayer(parameters, name, context)
            path, layer = (whole is not None and own_file(whole)) or (exported(source, context), "")
            crs = source.sourceCrs()
            given = {
                flag: path,
                "--layer": layer,
                f"{flag}-crs": crs.authid() if "EPSG" in crs.authid() else crs.toWkt(),
            }
            return [f"{option}={value}" for option, value in given.items() if value]
        if definition.isDestination():
            is_layer = not isinstance(definition, QgsProcessingParameterFileDestination)
            path = (self.parameterAsOutputLayer if is_layer else self.parameterAsFileOutput)(parameters, name, context)
            self.outputs.update({name: path} if path else {})
            return [f"{flag}={path}"] if path else []
        text = self.parameterAsString(parameters, name, context).strip()
        if name == "EXTRA":
            return _options_in(text)
        return [f"{flag}={value}" for value in (_limits_in(text) if name == "ABOVE" else [text]) if value]


class Fit(_Command):
    """Fit a model to field plots.

    Learns the measured quantity from the scene's spectra at your plots, and calibrates 95 % prediction intervals. It
    takes surface reflectance, and at least 19 plots as points or polygons in any CRS.

    If several rows were measured on one plot, name the field that identifies the plot.

    Read the report before you map: it says whether the model has skill, and whether its intervals hold.
    """

    def own_parameters(self) -> list[Any]:
        unit = QgsProcessingParameterString("UNIT", "Its unit", optional=True)
        return [*_measured_scene(), unit, _plot_id(), *_model_and_report()]


class Predict(_Command):
    """Map a scene.

    Gives every pixel a prediction, the lower and upper bound of its interval, its half-width, and its novelty. These
    are the first five bands of the map.

    Each limit adds a layer with the chance that a measurement there exceeds it, from very unlikely to very likely.

    Grey pixels are novel: unlike any plot, as clouds and roofs are. No interval or chance holds there.
    """

    def own_parameters(self) -> list[Any]:
        output = QgsProcessingParameterRasterDestination("OUTPUT", "Map")
        return [_AnyRaster("SCENE", "Scene"), _model("Model"), _limits(), output]

    def show(self, context: Any) -> None:
        show_map(self.outputs["OUTPUT"], context)


class Adapt(_Command):
    """Adapt a model to a new site.

    Corrects a model's bias at another site, season or sensor, from three or more plots there. Five to ten, placed at
    random, are usually enough. The intervals include the doubt about the correction.
    """

    def own_parameters(self) -> list[Any]:
        return [*_measured_scene(is_target_known=True), _model("Model to adapt"), _plot_id(), *_model_and_report()]


class Zonal(_Command):
    """Summarise a map by zones.

    Gives each polygon's mean, with an interval for that mean. The model's plots tell how far errors average out, so it
    needs the model that made the map. The field 'basis' says what each interval rests on.

    Each limit adds a field with the chance that the zone's mean exceeds it.
    """

    def own_parameters(self) -> list[Any]:
        zones = QgsProcessingParameterFeatureSource("ZONES", "Zones", [QgsProcessing.SourceType.TypeVectorPolygon])
        output = QgsProcessingParameterVectorDestination("OUTPUT", "Zones with their means")
        return [_AnyRaster("MAP", "Map"), zones, _model("Model that made the map"), _limits(), output]

    def show(self, context: Any) -> None:
        show_zones(self.outputs["OUTPUT"], context)


def _measured_scene(is_target_known: bool = False) -> list[Any]:
    plots = QgsProcessingParameterFeatureSource("REFERENCE", "Plots", [QgsProcessing.SourceType.TypeVector])
    # Any field, since QGIS takes all those of a CSV file for text.
    target = QgsProcessingParameterField("TARGET", "Measured field", None, "REFERENCE", optional=is_target_known)
    return [_AnyRaster("SCENE", "Scene"), plots, target]


def _plot_id() -> Any:
    return QgsProcessingParameterField("GROUP", "Field that identifies a plot", None, "REFERENCE", optional=True)


def _model(title: str) -> Any:
    return QgsProcessingParameterFile("MODEL", title, fileFilter=_MODELS)


def _limits() -> Any:
    return QgsProcessingParameterString("ABOVE", "Chance of exceeding these limits, as 100 150", optional=True)


def _model_and_report() -> list[Any]:
    return [
        QgsProcessingParameterFileDestination("OUTPUT", "New model", _MODELS),
        QgsProcessingParameterFileDestination("REPORT", "Report", "HTML (*.html)", optional=True),
    ]


def _options_in(text: str) -> list[str]:
    try:
        # A backslash is part of a Windows path.
        return shlex.split(text.replace("\\", "\\\\"))
    except ValueError:
        raise QgsProcessingException(
            "Found an open quote in the further options, but quotes need pairs. Close it, or put a name that has an "
            "apostrophe in double quotes."
        ) from None


def _limits_in(text: str) -> list[str]:
    limits = re.split(r",?(?:[;\s]|$)", text)
    if unclear := [limit for limit in limits if "," in limit]:
        raise QgsProcessingException(
            f"Found the limit {unclear[0]}, but need a decimal point, and spaces between limits. Write 0.5, or 100 150."
        )
    return limits


def _is_file(value: Any) -> bool:
    return isinstance(value, str) and bool(value) and ("://" in value or Path(value).exists())
