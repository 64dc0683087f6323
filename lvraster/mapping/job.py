"""One input and its models, from file to finished outputs. The command line and batches both run this."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from lvraster.errors import require, warn
from lvraster.files.publishing import together, write_bytes
from lvraster.files.urls import as_path
from lvraster.mapping.output import Progress, write_maps
from lvraster.mapping.predict import LazyMaps, predict_all
from lvraster.model.model import Model
from lvraster.model.predict_options import PredictOptions
from lvraster.model.predictor import Predictor
from lvraster.options import pick, warn_unused
from lvraster.scenes.cube import Cube
from lvraster.scenes.grid import Grid
from lvraster.scenes.scene import Scene
from lvraster.scenes.survey import Scheduler
from lvraster.sensors.opening import SceneOptions, read_scene
from lvraster.tables.reading import TableOptions, is_table, read_table
from lvraster.tables.table import Table
from lvraster.writers.csv_files import require_csv_name, write_predictions
from lvraster.writers.formats import MapOptions, map_files, preview_path, require_room
from lvraster.writers.statistics import PixelCounts

# Makes a PNG of each map. It is passed in, because figures belong to a higher layer.
Preview = Callable[[LazyMaps, Cube, Scheduler], list[bytes]]

_PREVIEW_PIXELS = 1000


@dataclass(frozen=True)
class JobOptions:
    """`preview_file` names a single map's picture; otherwise each is named after its map."""

    scene: SceneOptions
    table: TableOptions
    map: MapOptions
    predict: PredictOptions
    preview: Preview | None = None
    preview_file: Path | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "JobOptions":
        scene, table = SceneOptions.before_scaling(keywords), pick(TableOptions, keywords)
        return cls(scene, table, pick(MapOptions, keywords), pick(PredictOptions, keywords))

    def picture_of(self, output: Path) -> Path:
        return self.preview_file or preview_path(output)


def read_input(name: str, options: JobOptions) -> Scene | Table:
    path = as_path(name)
    if not is_table(path):
        options.table.warn_unused("for a scene")
        return read_scene(name, options.scene)
    options.scene.refuse_for_table(path)
    require(options.map == MapOptions() and not options.preview, f"{path} is a table. Leave out the options for maps.")
    warn_unused("for a table", window=options.predict.window)
    return read_table(name, **vars(options.table)).plus(options.scene.input_offset)


def files_of(output: Path, options: JobOptions, *, for_table: bool) -> list[Path]:
    """Everything that is written for one input and one model, `output` first."""
    if for_table:
        require_csv_name(output)
        return [output]
    return map_files(output, options.predict.layers, options.map) + (
        [options.picture_of(output)] if options.preview else []
    )


@together()
def write_outputs(
    source: Scene | Table,
    models: Sequence[Model],
    outputs: Sequence[Path],
    options: JobOptions,
    scheduler: Scheduler,
    progress: Progress | None,
) -> list[PixelCounts]:
    """One output for each model, from one reading, all or none. The caller has checked that they may be written."""
    if isinstance(source, Table):
        return [write_table(source, {"": model}, path, options)[0] for model, path in zip(models, outputs, strict=True)]
    require_room(source.grid, len(options.predict.layers), outputs, options.map)
    cube = Cube.of(source)
    maps, step = predict_all(models, cube, options.predict, scheduler), picture_step(cube.grid)
    small: list[np.ndarray] = []
    glance = (lambda staged: small.append(staged.thinned(step))) if options.preview else None
    counts = write_maps(maps, outputs, options.map, scheduler, progress, glance)
    if options.preview:
        thinned = cube.thinned(step)
        small_maps = LazyMaps(da.from_array(np.array(small), chunks=-1, name=False), thinned.grid, maps.descriptions)
        for output, picture in zip(outputs, options.preview(small_maps, thinned, scheduler), strict=True):
            write_bytes(options.picture_of(output), picture)
    return counts


def picture_step(grid: Grid) -> int:
    """A quick-look shows every so many pixels."""
    return -(-max(grid.shape) // _PREVIEW_PIXELS)


def write_table(table: Table, models: Mapping[str, Model], output: Path, options: JobOptions) -> list[PixelCounts]:
    """Each model's layers side by side, under its name if it has one. A row with a missing band stays, empty."""
    bands, layers, counts = table.bands.without_empty(table.spectra), dict[str, np.ndarray](), []
    for name, model in models.items():
        predictor = Predictor(model, (match := model.input.find_in(bands)).map, options.predict)
        model.check_before_mapping(table.spectra.T, match, options.predict)
        match.announce()
        found = predictor.layers_of_rows(table.spectra)
        counts.append(count := PixelCounts.of(np.bincount(found.pop("flags"))))
        layers |= {f"{name}_{layer}" if name else layer: values for layer, values in found.items()}
        if count.invalid_band:
            warn(f"{count.invalid_band} of {count.total} rows lack a band that the model needs, and are left empty.")
        count.warn_if_novel(f"rows for {name}" if name else f"rows in {output.name}")
    write_predictions(table.columns, layers, output)
    return counts
