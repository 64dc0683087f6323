"""Many inputs into one folder. One bad input does not stop the rest, and a rerun finishes what is left."""

import json
import os
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.local import get_sync

from lvraster.atomic import PathLike, check_outputs, write_bytes
from lvraster.batches.batch_task import Task, is_table_input, plan, run_task
from lvraster.errors import LVRasterError, brief_list, require, require_choice, warn
from lvraster.mapping.cluster import active_client, check_workers, local_scheduler, require_visible, unseen_files
from lvraster.mapping.job import JobOptions
from lvraster.mapping.output import Progress
from lvraster.model.model import Model, as_model
from lvraster.options import refuse_unknown, warn_unused
from lvraster.sensors.deliveries import sort_out
from lvraster.sensors.opening import SceneOptions
from lvraster.tables.reading import TableOptions
from lvraster.version import __version__
from lvraster.writers.formats import MapOptions

if TYPE_CHECKING:
    from distributed import Client

SUMMARY_NAME = "summary.json"


def predict_batch(
    models: Mapping[str, Any],
    inputs: Iterable[PathLike],
    folder: PathLike,
    *,
    format: str = "tif",
    overwrite: bool = False,
    input_scale: float | None = None,
    level: float | None = None,
    max_novelty: float | None = None,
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
    inputs : paths
        Scenes and tables. A folder stands for the scenes in it.
    format : {"tif", "nc"}
        Tables become CSV whatever the format.
    overwrite : bool
        Redo every map, and replace files that a batch did not write.
    input_scale, level, max_novelty : float, optional
        As for `predict_scene`.
    **options
        Those of `open_scene`, `read_table` and `write_map`.

    Returns
    -------
    dict
        The summary, also written to ``summary.json``: counts of inputs `done`, `skipped`, `passed_over` and
        `failed`, and under `inputs` each one's `status`, `error`, `warnings` and `maps`. A product's other files, and
        scenes that `area` misses, are passed over, with a `reason`.
    """
    refuse_unknown(options, SceneOptions, TableOptions, MapOptions)
    settings = JobOptions.of(options, input_scale, max_novelty)
    if level is not None and isinstance(models, Mapping):
        models = {name: as_model(model).at_level(level) for name, model in models.items()}
    return run_batch(models, inputs, Path(folder), format, overwrite, settings, progress)


def run_batch(
    models: Mapping[str, Any],
    inputs: Iterable[PathLike],
    folder: Path,
    format: str,
    overwrite: bool,
    options: JobOptions,
    progress: Progress | None,
) -> dict[str, Any]:
    require_choice("format", format, ("tif", "nc"))
    require(
        isinstance(models, Mapping) and models and all(Path(name).name == name for name in models),
        "A batch needs its models in a dict, under names that can be part of a file's name.",
    )
    names, passed = sort_out(map(_absolute, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))
    require(names, "The batch has no inputs. Check the pattern that lists them.")
    fitted, folder = {name: as_model(model) for name, model in models.items()}, folder.absolute()
    # Workers have their own working directories.
    files = {key: _absolute(getattr(options.scene, key)) for key in ("area", "wavelengths")}
    files["mask"] = list(map(_absolute, options.scene.masks))
    table = replace(options.table, wavelengths=files["wavelengths"])
    options = replace(options, scene=replace(options.scene, **files), table=table)
    _check_summary(folder / SUMMARY_NAME, overwrite)
    tasks = plan(names, list(fitted), folder, format, options, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LVRasterError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
    outcomes = {task.input: task.outcome("pending") for task in tasks}
    outcomes |= {
        name: Task(name, {}, options, overwrite).outcome("passed_over", reason=why) for name, why in passed.items()
    }
    if passed:
        warn(f"Passed over {brief_list([f'{Path(name).name} ({reason})' for name, reason in passed.items()])}.")
    if format != "tif" and all(map(is_table_input, names)):
        warn_unused("for tables", format=format)
    client = active_client(None)
    results = _on_cluster(client, tasks, fitted, folder, progress) if client else _in_turn(tasks, fitted, progress)
    try:
        for outcome in results:
            outcomes[outcome["input"]] = outcome
            _tell(outcome)
        if all(outcomes[name]["status"] == "passed_over" for name in names):
            # An area that misses every scene is the area's fault.
            outcomes |= {task.input: task.outcome("failed", error=outcomes[task.input]["reason"]) for task in tasks}
    finally:
        counts = Counter(outcome["status"] for outcome in outcomes.values())
        summary = {status: counts[status] for status in ("done", "skipped", "passed_over", "failed", "pending")}
        document = {"lvraster_version": __version__, **summary, "inputs": list(outcomes.values())}
        write_bytes(folder / SUMMARY_NAME, json.dumps(document, indent=2).encode())
    return document


def _tell(outcome: dict[str, Any]) -> None:
    ending = [
        f"{verdict}. {outcome[key]}"
        for key, verdict in (("error", "failed"), ("reason", "not mapped"))
        if outcome.get(key)
    ]
    for message in (*outcome["warnings"], *ending):
        warn(f"{Path(outcome['input']).name}: {message}")


def _absolute(value: Any) -> Any:
    """Paths that exist become absolute; GDAL names, boxes and arrays pass."""
    is_path = isinstance(value, str | Path) and os.access(value, os.F_OK)
    return os.path.normpath(Path(value).absolute()) if is_path else value


def _check_summary(path: Path, overwrite: bool) -> None:
    """An earlier run's summary is replaced, but not another file of that name."""
    with suppress(OSError, TypeError, ValueError):
        overwrite = overwrite or "lvraster_version" in json.loads(path.read_bytes())
    check_outputs([path], overwrite=overwrite)


def _in_turn(tasks: list[Task], models: dict[str, Model], progress: Progress | None) -> Iterator[dict[str, Any]]:
    """One input at a time, each on all of this machine's cores."""

    def report(done: int, share: float) -> None:
        if progress:
            progress((done + share) / len(tasks))

    for done, task in enumerate(tasks):
        yield run_task(task, models, local_scheduler(), partial(report, done))
        report(done, 1)


def _on_cluster(
    client: "Client", tasks: list[Task], models: dict[str, Model], folder: Path, progress: Progress | None
) -> Iterator[dict[str, Any]]:
    from distributed import KilledWorker, as_completed

    check_workers(client)
    options = tasks[0].options.scene
    shared_files = [value for value in (*options.masks, options.area, options.wavelengths) if isinstance(value, str)]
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
        client.submit(run_task, task, shared, get_sync, None, pure=False): task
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
