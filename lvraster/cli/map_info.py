"""What `info` says of a finished map or mosaic, and its picture."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from lvraster.cli.console import say
from lvraster.derived.finished_maps import FinishedMap, open_maps
from lvraster.errors import LVRasterError, brief_list, warn
from lvraster.files.publishing import check_outputs, write_bytes
from lvraster.files.urls import as_path, is_url
from lvraster.mapping.job import picture_step
from lvraster.mapping.predict import NO_UNIT, LazyMaps
from lvraster.mapping.reopened import attributes_of_layers
from lvraster.model.prediction import Flag
from lvraster.writers.formats import preview_path
from lvraster.writers.staging import Description
from lvraster.writers.statistics import PixelCounts

_TILE = 512


def map_facts(arguments: Namespace, of_raster: dict[str, Any]) -> dict[str, Any]:
    """The map's own facts, and then those `of_raster`. It is drawn too, if that is asked for."""
    try:
        (finished,) = open_maps([arguments.path])
    except LVRasterError as error:
        if arguments.quicklook:
            raise
        warn(f"Only the raster can be described. {error}")
        return of_raster
    picture = arguments.quicklook
    if picture is True:
        picture = preview_path(Path(as_path(arguments.path).name if is_url(arguments.path) else arguments.path))
    check_outputs([picture] if picture else [], overwrite=arguments.overwrite)
    (counts, small), tags = _look_over(finished), finished.provenance
    if picture:
        _draw(finished, small, picture)
    facts = {
        "kind": "map",
        "target": tags["target"],
        "unit": None if tags["unit"] == NO_UNIT else tags["unit"],
        "level": float(tags["level"]),
        "promise": tags.get("promise"),
        "support": tags.get("support"),
        "model": tags.get("regression"),
        "model_sha256": tags["model_sha256"],
        "input": tags.get("input"),
        "layers": finished.layers,
        "mapped_pixels": counts.mapped,
        "empty_share": round(1 - counts.mapped / counts.total, 4),
        "novel_share": round(counts.novel_share, 4) if finished.has_novelty else None,
    }
    if finished.is_mosaic:
        names = brief_list([Path(name).name for name in finished.sources])
        facts |= {"sources": finished.sources if arguments.json else names, "caveat": tags.get("caveat")}
    return facts | {name: fact for name, fact in of_raster.items() if name != "kind"}


def _look_over(finished: FinishedMap) -> tuple[PixelCounts, np.ndarray]:
    """The counts of all its pixels, and the few that a picture needs."""
    step, by_value = picture_step(finished.grid), np.zeros(256, int)
    side = _TILE // step + 1
    small = np.empty((len(finished.layers) + 1, *finished.grid.thinned(step).shape), np.float32)
    for rows, columns in finished.grid.tiles(side * step, side * step):
        block = finished.read(rows, columns)
        by_value += np.bincount(np.nan_to_num(block[-1], nan=Flag.NO_DATA).astype(np.uint8).ravel(), minlength=256)
        small[:, rows.start // step :, columns.start // step :][:, :side, :side] = block[:, ::step, ::step]
    return PixelCounts.of(by_value), small


def _draw(finished: FinishedMap, small: np.ndarray, picture: Path) -> None:
    from lvraster.report.quicklook import quicklook_pngs

    tags = {"title": finished.provenance["target"]} | finished.provenance
    described = Description(attributes_of_layers(tags, finished.layers), tags)
    grid = finished.grid.thinned(picture_step(finished.grid))
    maps = LazyMaps(da.from_array(small[None], chunks=-1), grid, [described])
    write_bytes(picture, quicklook_pngs(maps, None, None)[0])
    say(f"Wrote {picture}")
