"""Handing lvraster the features that QGIS shows, which a layer's file may not hold."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingException,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsVectorFileWriter,
    QgsWkbTypes,
)


def own_file(layer: Any) -> tuple[str, str] | None:
    """A layer's file and its name there, if it shows just that. lvraster then checks the file, and records its name."""
    path, _, name = layer.source().partition("|layername=")
    fields = layer.fields()
    is_as_saved = (
        layer.providerType() == "ogr"
        and Path(path).suffix.lower() in ((".gpkg", ".shp", ".geojson") if layer.isSpatial() else (".csv",))
        # Other bars set a filter, a layer's number, a kind of geometry or the driver's options.
        and "|" not in path + name
        and not layer.isEditable()
        and layer.dataProvider().encoding() == "UTF-8"
        and all(fields.fieldOrigin(n) == QgsFields.FieldOrigin.OriginProvider for n in range(len(fields)))
        and (name or len(QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(path)) == 1)
    )
    return (path, name if layer.isSpatial() else "") if is_as_saved else None


def exported(source: Any, context: Any) -> str:
    """A temporary copy. Without geometry it is a table, in which lvraster looks for coordinates."""
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "CSV" if source.wkbType() == QgsWkbTypes.Type.NoGeometry else "GPKG"
    options.fileEncoding = "UTF-8"
    # A field of this name would become the key, but may have gaps or repeats.
    options.layerOptions = ["FID=row_in_qgis"] if source.fields().lookupField("fid") >= 0 else []
    path = QgsProcessingUtils.generateTempFilename(f"layer.{options.driverName.lower()}")
    writer = QgsVectorFileWriter.create(
        path, source.fields(), source.wkbType(), source.sourceCrs(), context.transformContext(), options
    )
    # lvraster mends invalid shapes, which QGIS would stop at or leave out.
    source.setInvalidGeometryCheck(QgsFeatureRequest.InvalidGeometryCheck.GeometryNoCheck)
    if writer.hasError() or not all(writer.addFeature(_as_numbers(one)) for one in source.getFeatures()):
        raise QgsProcessingException(
            f"Cannot copy {source.sourceName()}: {writer.errorMessage()}. Save it as a GeoPackage, and give that."
        )
    return path


def _as_numbers(feature: Any) -> Any:
    """Until a new feature is saved, its key is a word such as Autogenerate, which no numeric field can hold."""
    for number, field in enumerate(feature.fields()):
        if field.isNumeric() and str(feature[number])[:1].isalpha():
            feature[number] = None
    return feature
