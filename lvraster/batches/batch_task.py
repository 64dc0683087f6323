"""One input of a batch: the names of its outputs, and making those that are due."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lvraster.batches.ledger import fingerprint, owner_of, read_entry, reserved, write_entry
from lvraster.errors import LVRasterError, warnings_to
from lvraster.files.names import spelling
from lvraster.files.publishing import check_outputs
from lvraster.files.urls import is_bucket, is_url, shown
from lvraster.mapping.job import JobOptions, files_of, read_input, write_outputs
from lvraster.mapping.output import Progress
from lvraster.mapping.workers import ClusterError
from lvraster.model.model import Model
from lvraster.scenes.masks import AreaMissed
from lvraster.scenes.survey import Scheduler
from lvraster.tables.reading import is_table

# An input's entry in the summary.
Outcome = dict[str, Any]

# Takes an input and the share of it that is done.
Report = Callable[[str, float], None]


@dataclass(frozen=True)
class Task:
    """`outputs` are by model name. `source` may be a URL with a secret, so all but its reader use `input`."""

    source: str = field(repr=False)
    outputs: dict[str, Path]
    options: JobOptions
    overwrite: bool

    @property
    def input(self) -> str:
        return shown(self.source)

    @property
    def is_table(self) -> bool:
        return any(output.suffix == ".csv" for output in self.outputs.values())

    def files(self, model: str) -> list[Path]:
        return files_of(self.outputs[model], self.options, for_table=self.is_table)

    def outcome(self, status: str, **details: Any) -> Outcome:
        blank: Outcome = {"error": None, "warnings": [], "maps": [], "models": list(self.outputs)}
        return {"input": self.input, "status": status} | blank | details

    def clear_of_namesakes(self) -> "Task":
        """Another batch may have given a planned name to an input of its own."""
        outputs = {
            model: output if _is_free_for(self.input, output) else _hashed(self.input, model, output)
            for model, output in self.outputs.items()
        }
        return replace(self, outputs=outputs)


def plan(
    inputs: list[str], models: list[str], folder: Path, format: str, options: JobOptions, overwrite: bool
) -> list[Task]:
    """An input keeps the name that it has had before. Namesakes gain a hash of their path."""
    stems = [_stem(shown(source)) for source in inputs]
    uses = Counter(f"{stem}_{model}".lower() for stem in stems for model in models)

    def task_of(source: str, stem: str) -> Task:
        name = shown(source)
        suffix, outputs = "csv" if _is_table_input(name) else format, {}
        for model in models:
            plain = folder / f"{stem}_{model}.{suffix}"
            hashed, owner = _hashed(name, model, plain), owner_of(plain)
            is_free = owner is None and uses[plain.stem.lower()] == 1 and not hashed.exists()
            outputs[model] = plain if is_free or (owner and _is_same(owner, name)) else hashed
        return Task(source, outputs, options, overwrite)

    # In a bucket, each look is a request.
    with ThreadPoolExecutor(16) as lookers:
        tasks = list(lookers.map(task_of, inputs, stems))
    everything = [file for task in tasks for model in models for file in task.files(model)]
    check_outputs(everything, overwrite=True, inputs=inputs)
    return tasks


def _is_free_for(name: str, output: Path) -> bool:
    return (owner := owner_of(output)) is None or _is_same(owner, name)


def _is_same(owner: str | None, name: str) -> bool:
    """Whether two names are one input. Where letter case does not count, it may be typed in two ways."""
    return owner == name or (
        str(owner).casefold() == name.casefold() and spelling(Path(str(owner))) == spelling(Path(name))
    )


def _stem(name: str) -> str:
    file = Path(unquote(name) if is_url(name) and not is_bucket(name) else name)
    return re.sub(r"[^\w.+-]", "_", re.sub(r"\.[A-Za-z]\w{0,3}$", "", file.name))


def _hashed(name: str, model: str, output: Path) -> Path:
    return output.with_stem(f"{_stem(name)}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}_{model}")


def run_task(task: Task, models: dict[str, Model], scheduler: Scheduler, progress: Progress | None) -> Outcome:
    """The outcome is still pending if another run is working on the same maps."""
    with reserved(task.outputs.values()) as is_free:
        if not is_free:
            return task.outcome("pending")
        if (moved := task.clear_of_namesakes()).outputs == task.outputs:
            return _outcome_of_mapping(task, models, scheduler, progress)
    return run_task(moved, models, scheduler, progress)


def _outcome_of_mapping(
    task: Task, models: dict[str, Model], scheduler: Scheduler, progress: Progress | None
) -> Outcome:
    """Whatever goes wrong belongs in this input's entry, unless it is the cluster's doing."""
    warnings: list[str] = []
    try:
        with warnings_to(warnings.append):
            made = _make_due_outputs(task, models, scheduler, progress, warnings)
        entries = {name: read_entry(output) for name, output in task.outputs.items()}
    except ClusterError:
        raise
    except AreaMissed as error:
        return task.outcome("passed_over", reason=str(error))
    except Exception as error:
        message = str(error) if isinstance(error, LVRasterError) else f"{type(error).__name__}: {error}"
        return task.outcome("failed", error=message, warnings=warnings)
    maps = [
        {"model": name, "output": str(task.outputs[name]), "pixels": e.get("pixels")} for name, e in entries.items()
    ]
    remembered = dict.fromkeys(message for entry in entries.values() for message in entry.get("warnings", ()))
    return task.outcome("done" if made else "skipped", warnings=list(remembered), maps=maps)


def _is_table_input(name: str) -> bool:
    """A header too damaged to tell is left for the input's own task to report."""
    with suppress(LVRasterError, OSError):
        return is_table(Path(name))
    return False


def _make_due_outputs(
    task: Task, models: dict[str, Model], scheduler: Scheduler, progress: Progress | None, warnings: list[str]
) -> list[str]:
    source, due = read_input(task.source, task.options), []

    def current(name: str) -> str:
        return fingerprint(source, models[name], task.options, task.files(name))

    for name, output in task.outputs.items():
        entry = read_entry(output)
        check_outputs(
            task.files(name), overwrite=task.overwrite or _is_same(entry.get("input"), task.input), inputs=source.files
        )
        if task.overwrite or entry.get("fingerprint") != current(name):
            due.append(name)
    if due:
        outputs = [task.outputs[name] for name in due]
        for output in outputs:
            # Claimed first, so that a run killed just after publishing can still be redone.
            write_entry(output, read_entry(output) | {"input": task.input})
        counts = write_outputs(source, [models[name] for name in due], outputs, task.options, scheduler, progress)
        for name, output, count in zip(due, outputs, counts, strict=True):
            entry = {"input": task.input, "fingerprint": current(name), "pixels": asdict(count), "warnings": warnings}
            write_entry(output, entry)
    return due
