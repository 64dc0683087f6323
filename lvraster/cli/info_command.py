"""The `info` command."""

from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import shapely

from lvraster.cli.console import show, show_json
from lvraster.errors import require
from lvraster.files import kinds
from lvraster.files.urls import as_path
from lvraster.options import pick, warn_unused
from lvraster.scenes.grid import crs_name
from lvraster.scenes.scene import Scene
from lvraster.scenes.vectors import Features, is_vector, read_vector
from lvraster.sensors.opening import SceneOptions, read_scene
from lvraster.spectra.bands import Bands
from lvraster.storage.model_files import load_model
from lvraster.storage.remote import local_copy
from lvraster.tables.band_columns import NoBandColumns
from lvraster.tables.reading import TableOptions, is_table, read_attributes, read_table, with_joined

# A map's bands are its layers. Its JSON keeps these all the same, for programs that read them.
_BAND_FACTS = ("bands", "good_bands", "good_ranges", "band_names")


def info(arguments: Namespace) -> None:
    is_zip = as_path(arguments.path).suffix.lower() == ".zip"
    # Only its contents tell whether a zip holds plots.
    path = as_path(local_copy(arguments.path) if is_zip else arguments.path)
    scene_options, table_options = pick(SceneOptions, vars(arguments)), pick(TableOptions, vars(arguments))
    if path.suffix.lower() == ".lvm":
        warn_unused("for a model", **vars(scene_options) | vars(table_options))
        facts = {"kind": "model", **load_model(path).describe()}
    elif is_table(path):
        warn_unused("for a table", crs=scene_options.crs, prisma_errors=scene_options.prisma_errors)
        facts = _table_facts(path, table_options)
    elif _is_plots_file(path):
        warn_unused("for plots", **vars(scene_options) | vars(table_options) | {"encoding": None})
        facts = _plots_facts(read_vector(path, arguments.layer, "Name one with --layer.", arguments.encoding))
    else:
        table_options.warn_unused("for a scene")
        facts = _scene_facts(scene := read_scene(arguments.path, scene_options))
        if scene.is_map:
            from lvraster.cli.map_info import map_facts

            facts = map_facts(arguments, facts)
    require(
        facts["kind"] == "map" or not arguments.quicklook,
        f"--quicklook draws lvraster's maps, but {path.name} is none. Make one with `lvraster predict --quicklook`.",
    )
    if facts["kind"] != "plots":
        warn_unused("without a plots file", layer=arguments.layer)
    if arguments.json:
        show_json(facts)
    else:
        # A caveat is in the promise already.
        hidden = ("wavelengths", "caveat", *_BAND_FACTS * (facts["kind"] == "map"))
        show({name: value for name, value in facts.items() if name not in hidden})


def _is_plots_file(path: Path) -> bool:
    return path.suffix.lower() in (*kinds.VECTORS, ".zip") and path.exists() and is_vector(path)


def _plots_facts(features: Features) -> dict[str, Any]:
    shapes = [shape for shape in features.shapes if shape is not None and not shape.is_empty]
    return {
        "kind": "plots",
        "features": features.shapes.size,
        "geometry": [f"{count} {kind}" for kind, count in Counter(shape.geom_type for shape in shapes).most_common()],
        "crs": crs_name(features.crs),
        "bounds": shapely.total_bounds(shapes).tolist() if shapes else None,
        "columns": list(features.attributes),
        "numeric_columns": [name for name, values in features.fields.items() if values.dtype.kind in "iuf"],
    }


def _band_facts(bands: Bands) -> dict[str, Any]:
    return {
        "bands": len(bands),
        "good_bands": int(bands.good.sum()),
        "good_ranges": bands.describe(bands.good) + (" (no wavelengths)" if bands.wavelengths is None else ""),
        "wavelengths": None if bands.wavelengths is None else bands.wavelengths.tolist(),
        **({"band_names": list(bands.names)} if bands.names and bands.wavelengths is None else {}),
    }


def _table_facts(path: Path, options: TableOptions) -> dict[str, Any]:
    try:
        table = read_table(path, **vars(options))
    except NoBandColumns:
        # Plots and predictions have no spectra, and that is no fault.
        columns = with_joined(read_attributes(path, options, bool), path, options)
        return {"kind": "table", "rows": max(map(len, columns.values())), "bands": 0, "other_columns": list(columns)}
    return {"kind": "table", "rows": len(table), **_band_facts(table.bands), "other_columns": list(table.columns)}


def _scene_facts(scene: Scene) -> dict[str, Any]:
    grid = scene.grid
    return {
        "kind": "scene",
        "format": scene.format,
        "rows": grid.shape[0],
        "columns": grid.shape[1],
        **_band_facts(scene.bands),
        "crs": crs_name(grid.crs),
        "pixel_size": list(grid.pixel_size),
        "rotated": grid.is_rotated,
        "geotransform": list(grid.transform.to_gdal()),
        "bounds": list(grid.bounds),
    }
