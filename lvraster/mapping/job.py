"""One input and its models, from file to finished outputs. The command line and batches both run this."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.atomic import check_outputs, write_bytes
from lvraster.errors import require, warn, warnings_to
from lvraster.mapping.output import Progress, write_maps
from lvraster.mapping.predict import LazyMaps, predict_all
from lvraster.model.model import Model
from lvraster.model.prediction import LAYERS
from lvraster.options import pick
from lvraster.readers.cube import Cube
from lvraster.readers.open import SceneOptions
from lvraster.readers.scene import Scene
from lvraster.readers.survey import Scheduler
from lvraster.readers.tables.open import TableOptions, read_table
from lvraster.spectra.matching import match_bands
from lvraster.version import __version__
from lvraster.writers.formats import MapOptions, map_files
from lvraster.writers.statistics import PixelCounts
from lvraster.writers.table import require_csv_name, write_predictions

# Makes a PNG of each map. It is passed in, because figures belong to a higher layer.
Preview = Callable[[LazyMaps, Cube, Scheduler], list[bytes]]

_PREVIEW_PIXELS = 1000


@dataclass(frozen=True)
class JobOptions:
    scene: SceneOptions
    table: TableOptions
    map: MapOptions
    input_scale: float | None
    preview: Preview | None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], input_scale: float | None, preview: Preview | None) -> "JobOptions":
        return cls(
            pick(SceneOptions, keywords), pick(TableOptions, keywords), pick(MapOptions, keywords), input_scale, preview
        )


def preview_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}_quicklook.png")


def files_of(output: Path, options: JobOptions) -> list[Path]:
    """Everything that mapping a scene to `output` writes."""
    return map_files(output, list(LAYERS), options.map) + ([preview_path(output)] if options.preview else [])


def fingerprint(scene: Scene, model: Model, options: JobOptions) -> str:
    """Changes whenever the map would. Files count by name, size and time: hashing would mean reading them."""
    stamps = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in scene.files]
    arrays = (scene.bands.good, scene.bands.positions, scene.bands.fwhm, scene.gain, scene.offset, scene.nodata)
    parts = (scene.name, stamps, [np.asarray(values).tolist() for values in arrays], scene.grid)
    settings = (replace(options.scene, wavelengths=None), options.map, options.input_scale)
    return hashlib.sha256(repr((parts, settings, model.sha256, __version__)).encode()).hexdigest()


def map_scene(
    scene: Scene,
    models: Sequence[Model],
    outputs: Sequence[Path],
    options: JobOptions,
    *,
    previews: Sequence[Path] = (),
    scheduler: Scheduler = None,
    progress: Progress | None = None,
) -> list[PixelCounts]:
    """Write each model's map, reading the scene once. The caller has checked that the outputs may be written."""
    cube = Cube.of(scene)
    maps = predict_all(models, cube, options.input_scale, scheduler)
    for description, model in zip(maps.descriptions, models, strict=True):
        description.provenance["fingerprint"] = fingerprint(scene, model, options)
    counts = write_maps(maps, outputs, options.map, scheduler, progress)
    if options.preview:
        thinned = cube.thinned(_PREVIEW_PIXELS)
        # Any warning here has just been given for the full maps.
        with warnings_to(lambda message: None):
            small_maps = predict_all(models, thinned, options.input_scale, scheduler)
        pictures = options.preview(small_maps, thinned, scheduler)
        for path, picture in zip(previews or map(preview_path, outputs), pictures, strict=True):
            write_bytes(path, picture)
    return counts


def map_table(
    path: Path, models: Sequence[Model], outputs: Sequence[Path], options: JobOptions, *, overwrite: bool
) -> list[PixelCounts]:
    """Write each model's predictions for a table's rows. A row with a missing band keeps its place, empty."""
    for output in outputs:
        require_csv_name(output)
    options.scene.refuse_for_table(path)
    require(options.map == MapOptions() and not options.preview, f"{path} is a table. Leave out the options for maps.")
    table = read_table(path, **vars(options.table))
    check_outputs(outputs, overwrite=overwrite, inputs=table.files)
    bands = table.bands.without(np.isnan(table.spectra).all(axis=0))
    results = []
    for model in models:
        match = match_bands(bands, model.bands)
        model.check_scale(table.spectra.T, match, options.input_scale)
        match.announce()
        results.append(model.predictor(match, options.input_scale).predict(table.spectra))
    counts = []
    for result, output in zip(results, outputs, strict=True):
        write_predictions(table.columns, result, output)
        counts.append(PixelCounts.of(np.bincount(result.flags, minlength=256)))
        if counts[-1].invalid_band:
            warn(
                f"{counts[-1].invalid_band} of {len(table)} rows lack a band that the model needs, and are left empty."
            )
        counts[-1].warn_if_novel(f"rows in {output.name}")
    return counts
