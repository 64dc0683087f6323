"""Many inputs into one folder. One bad input does not stop the rest, and a rerun finishes what is left."""

import hashlib
import json
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.local import get_sync

from lvraster.atomic import PathLike, check_outputs, write_bytes
from lvraster.errors import LVRasterError, require, require_choice, warn, warnings_to
from lvraster.mapping.cluster import active_client, check_workers, local_scheduler, require_visible, unseen_files
from lvraster.mapping.job import JobOptions, Preview, files_of, fingerprint, map_scene, map_table
from lvraster.mapping.output import Progress
from lvraster.model.model import Model, as_model
from lvraster.options import refuse_unknown
from lvraster.readers.open import SceneOptions, read_scene
from lvraster.readers.scene import Scene
from lvraster.readers.survey import Scheduler
from lvraster.readers.tables.open import TableOptions, is_table
from lvraster.version import __version__
from lvraster.writers.formats import MAP_SUFFIXES, MapOptions, read_provenance
from lvraster.writers.statistics import PixelCounts

if TYPE_CHECKING:
    from distributed import Client

SUMMARY_NAME = "summary.json"


@dataclass(frozen=True)
class _Task:
    """One input. `written_before` are those of its outputs that the last run's summary lists for it."""

    input: str
    outputs: dict[str, Path]
    options: JobOptions
    overwrite: bool
    written_before: frozenset[str]

    def outcome(self, status: str, **details: Any) -> dict[str, Any]:
        return {"input": self.input, "status": status, "error": None, "warnings": [], "maps": []} | details


def predict_batch(
    models: Mapping[str, Any],
    inputs: Sequence[PathLike],
    folder: PathLike,
    *,
    format: str = "tif",
    overwrite: bool = False,
    input_scale: float | None = None,
    preview: Preview | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Map every input with every model, as ``<folder>/<input>_<model>.<format>``.

    With an active dask.distributed client, each input is read, mapped and written by one worker. A map that
    was finished from the same input, model and options is skipped; an outdated one of the same input is redone.

    Parameters
    ----------
    models : mapping
        Models or fitted estimators, by the name that their maps should carry.
    format : {"tif", "nc"}
        Tables become CSV whatever the format.
    overwrite : bool
        Redo every map, and replace files that a batch did not write.
    **options
        Those of `open_scene`, `read_table` and `write_map`.

    Returns
    -------
    dict
        The summary, also written to ``summary.json``: counts of inputs `done`, `skipped` and `failed`, and under
        `inputs` each one's `status`, `error`, `warnings` and `maps`.
    """
    refuse_unknown(options, SceneOptions, TableOptions, MapOptions)
    require_choice("format", format, ("tif", "nc"))
    fitted, folder = {name: as_model(model) for name, model in models.items()}, Path(folder).absolute()
    require(fitted and inputs and not isinstance(inputs, str), "A batch needs a list of inputs and at least one model.")
    # Workers have their own working directories.
    options |= {key: _absolute(options[key]) for key in ("mask", "area", "wavelengths") if key in options}
    settings = JobOptions.of(options, input_scale, preview)
    tasks = _plan(
        list(dict.fromkeys(str(_absolute(name)) for name in inputs)), list(fitted), folder, format, settings, overwrite
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LVRasterError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
    outcomes = {task.input: task.outcome("pending") for task in tasks}
    client = active_client(None)
    results = _on_cluster(client, tasks, fitted, folder, progress) if client else _in_turn(tasks, fitted, progress)
    try:
        for outcome in results:
            outcomes[outcome["input"]] = outcome
            for message in filter(None, [*outcome["warnings"], outcome["error"] and f"failed. {outcome['error']}"]):
                warn(f"{Path(outcome['input']).name}: {message}")
    finally:
        counts = Counter(outcome["status"] for outcome in outcomes.values())
        summary = {status: counts[status] for status in ("done", "skipped", "failed", "pending")}
        document = {"lvraster_version": __version__, **summary, "inputs": list(outcomes.values())}
        write_bytes(folder / SUMMARY_NAME, json.dumps(document, indent=2).encode())
    return document


def _absolute(value: Any) -> Any:
    """Paths that exist become absolute; GDAL names, boxes and arrays pass."""
    return os.path.abspath(value) if isinstance(value, str | Path) and os.path.exists(value) else value  # noqa: PTH100, PTH110


def _plan(
    inputs: list[str], models: list[str], folder: Path, format: str, options: JobOptions, overwrite: bool
) -> list[_Task]:
    stems = [re.sub(r"[^\w.+-]", "_", re.sub(r"\.[A-Za-z]\w{0,3}$", "", Path(name).name)) for name in inputs]
    names = Counter(f"{stem}_{model}".lower() for stem in stems for model in models)
    before, tasks = _previous_outputs(folder / SUMMARY_NAME, overwrite), []
    for name, stem in zip(inputs, stems, strict=True):
        suffix = "csv" if _is_table(name) else format
        plain, hashed = (
            {model: folder / f"{start}_{model}.{suffix}" for model in models}
            for start in (stem, f"{stem}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}")
        )
        # An input keeps the name that told it from a namesake, even when it is later run alone.
        has_namesake = any(names[path.stem.lower()] > 1 for path in plain.values())
        outputs = hashed if has_namesake or any(map(Path.exists, hashed.values())) else plain
        tasks.append(_Task(name, outputs, options, overwrite, before.get(name, frozenset())))
    everything = [file for task in tasks for output in task.outputs.values() for file in _files(output, options)]
    check_outputs(everything, overwrite=True, inputs=inputs)
    return tasks


def _is_table(name: str) -> bool:
    """A header too damaged to tell is left for the input's own task to report."""
    with suppress(LVRasterError, OSError):
        return is_table(Path(name))
    return False


def _files(output: Path, options: JobOptions) -> list[Path]:
    return [output] if output.suffix == ".csv" else files_of(output, options)


def _previous_outputs(summary: Path, overwrite: bool) -> dict[str, frozenset[str]]:
    with suppress(OSError, ValueError, LookupError, TypeError):
        entries = json.loads(summary.read_bytes())["inputs"]
        return {entry["input"]: frozenset(made["output"] for made in entry["maps"]) for entry in entries}
    check_outputs([summary], overwrite=overwrite)
    return {}


def _in_turn(tasks: list[_Task], models: dict[str, Model], progress: Progress | None) -> Iterator[dict[str, Any]]:
    """One input at a time, each on all of this machine's cores."""

    def report(done: int, share: float) -> None:
        if progress:
            progress((done + share) / len(tasks))

    for done, task in enumerate(tasks):
        yield _run(task, models, local_scheduler(), partial(report, done))
        report(done, 1)


def _on_cluster(
    client: "Client", tasks: list[_Task], models: dict[str, Model], folder: Path, progress: Progress | None
) -> Iterator[dict[str, Any]]:
    from distributed import KilledWorker, as_completed

    check_workers(client)
    options = tasks[0].options.scene
    shared_files = [value for value in (options.mask, options.area, options.wavelengths) if isinstance(value, str)]
    with tempfile.NamedTemporaryFile(prefix=f".{folder.name}.reachable-", dir=folder) as marker:
        # A folder of the same name on a worker's own disk would swallow its maps.
        require(
            not unseen_files(client, [marker.name]),
            f"A worker cannot see the output folder {folder}. Put it on a disk that all workers share.",
        )
    require_visible(client, shared_files)
    unseen = unseen_files(client, [task.input for task in tasks])
    yield from (task.outcome("failed", error=unseen[task.input]) for task in tasks if task.input in unseen)
    # Unlike scattered data, a task's result is made again if its worker dies.
    shared: Any = client.submit(dict, models, pure=False)
    futures = {
        client.submit(_run, task, shared, get_sync, None, pure=False): task
        for task in tasks
        if task.input not in unseen
    }
    for done, future in enumerate(as_completed(futures), 1):
        try:
            yield future.result()
        except KilledWorker:
            yield futures[future].outcome("failed", error="Workers kept dying on it. They may need more memory.")
        if progress:
            progress(done / len(futures))


def _run(task: _Task, models: dict[str, Model], scheduler: Scheduler, progress: Progress | None) -> dict[str, Any]:
    """Never raises: whatever goes wrong belongs in this input's entry."""
    warnings: list[str] = []
    counts: dict[str, PixelCounts] = {}
    try:
        with warnings_to(warnings.append):
            counts = _make_missing(task, models, scheduler, progress)
    except Exception as error:
        message = str(error) if isinstance(error, LVRasterError) else f"{type(error).__name__}: {error}"
        return task.outcome("failed", error=message, warnings=warnings)
    maps = [
        {"model": name, "output": str(output), "pixels": asdict(counts[name]) if name in counts else None}
        for name, output in task.outputs.items()
    ]
    return task.outcome("done" if counts else "skipped", warnings=warnings, maps=maps)


def _make_missing(
    task: _Task, models: dict[str, Model], scheduler: Scheduler, progress: Progress | None
) -> dict[str, PixelCounts]:
    outputs = task.outputs
    if next(iter(outputs.values())).suffix == ".csv":
        replaceable = task.overwrite or all(
            str(path) in task.written_before for path in outputs.values() if path.exists()
        )
        counts = map_table(
            Path(task.input), list(models.values()), list(outputs.values()), task.options, overwrite=replaceable
        )
        return dict(zip(outputs, counts, strict=True))
    scene = read_scene(task.input, task.options.scene)
    due = {name: path for name, path in outputs.items() if not _is_finished(task, scene, models[name], path)}
    if not due:
        return {}
    chosen = [models[name] for name in due]
    counts = map_scene(scene, chosen, list(due.values()), task.options, scheduler=scheduler, progress=progress)
    return dict(zip(due, counts, strict=True))


def _is_finished(task: _Task, scene: Scene, model: Model, output: Path) -> bool:
    """If not, the map is to be made; a file in its way that is not this input's earlier map is refused."""
    files = files_of(output, task.options)
    records = [_provenance(file) for file in files if file.suffix in MAP_SUFFIXES]
    is_own = str(output) in task.written_before or any(record.get("input") == scene.name for record in records)
    check_outputs(files, overwrite=task.overwrite or is_own, inputs=scene.files)
    expected = fingerprint(scene, model, task.options)
    return (
        not task.overwrite
        and all(record.get("fingerprint") == expected for record in records)
        and all(file.exists() for file in files)
        and (not task.options.preview or files[-1].stat().st_mtime >= output.stat().st_mtime)
    )


def _provenance(path: Path) -> dict[str, Any]:
    with suppress(LVRasterError):
        return read_provenance(path) if path.exists() else {}
    return {}
