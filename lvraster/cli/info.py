"""The `info` command."""

from argparse import Namespace
from typing import Any

from lvraster.cli.console import show, show_json
from lvraster.files.urls import as_path
from lvraster.options import pick, warn_unused
from lvraster.scenes.grid import crs_name
from lvraster.scenes.scene import Scene
from lvraster.sensors.opening import SceneOptions, read_scene
from lvraster.spectra.bands import Bands
from lvraster.storage.model_files import load_model
from lvraster.tables.reading import TableOptions, is_table, read_table
from lvraster.tables.table import Table


def info(arguments: Namespace) -> None:
    path = as_path(arguments.path)
    scene_options, table_options = pick(SceneOptions, vars(arguments)), pick(TableOptions, vars(arguments))
    if path.suffix.lower() == ".lvm":
        warn_unused("for a model", **vars(scene_options) | vars(table_options))
        facts = {"kind": "model", **load_model(path).describe()}
    elif is_table(path):
        warn_unused("for a table", crs=scene_options.crs, prisma_errors=scene_options.prisma_errors)
        facts = _table_facts(read_table(path, **vars(table_options)))
    else:
        table_options.warn_unused("for a scene")
        facts = _scene_facts(read_scene(arguments.path, scene_options))
    if arguments.json:
        show_json(facts)
    else:
        show({name: value for name, value in facts.items() if name != "wavelengths"})


def _band_facts(bands: Bands) -> dict[str, Any]:
    return {
        "bands": len(bands),
        "good_bands": int(bands.good.sum()),
        "good_ranges": bands.describe(bands.good) + (" (no wavelengths)" if bands.wavelengths is None else ""),
        "wavelengths": None if bands.wavelengths is None else bands.wavelengths.tolist(),
        **({"band_names": list(bands.names)} if bands.names and bands.wavelengths is None else {}),
    }


def _table_facts(table: Table) -> dict[str, Any]:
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
