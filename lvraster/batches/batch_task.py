"""One input of a batch: the names of its outputs, and making those that are due."""

import hashlib
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lvraster.atomic import check_outputs
from lvraster.batches.ledger import fingerprint, read_entry, write_entry
from lvraster.errors import LVRasterError, warnings_to
from lvraster.mapping.job import JobOptions, files_of, read_input, write_outputs
from lvraster.mapping.output import Progress
from lvraster.model.model import Model
from lvraster.scenes.masks import AreaMissed
from lvraster.scenes.survey import Scheduler
from lvraster.tables.reading import is_table


@dataclass(frozen=True)
class Task:
    """`outputs` are by model name."""

    input: str
    outputs: dict[str, Path]
    options: JobOptions
    overwrite: bool

    def files(self, model: str) -> list[Path]:
        return files_of(self.outputs[model], self.options, for_table=self.outputs[model].suffix == ".csv")

    def outcome(self, status: str, **details: Any) -> dict[str, Any]:
        """This input's entry in the summary."""
        return {"input": self.input, "status": status, "error": None, "warnings": [], "maps": []} | details


def plan(
    inputs: list[str], models: list[str], folder: Path, format: str, options: JobOptions, overwrite: bool
) -> list[Task]:
    """An input keeps the name that it has had before. Namesakes gain a hash of their path."""
    stems = [re.sub(r"[^\w.+-]", "_", re.sub(r"\.[A-Za-z]\w{0,3}$", "", Path(name).name)) for name in inputs]
    uses, tasks = Counter(f"{stem}_{model}".lower() for stem in stems for model in models), []
    for name, stem in zip(inputs, stems, strict=True):
        suffix, outputs = "csv" if is_table_input(name) else format, {}
        for model in models:
            plain = folder / f"{stem}_{model}.{suffix}"
            hashed = folder / f"{stem}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}_{model}.{suffix}"
            owner = read_entry(plain).get("input") if plain.exists() else None
            is_free = owner is None and uses[plain.stem.lower()] == 1 and not hashed.exists()
            outputs[model] = plain if owner == name or is_free else hashed
        tasks.append(Task(name, outputs, options, overwrite))
    everything = [file for task in tasks for model in models for file in task.files(model)]
    check_outputs(everything, overwrite=True, inputs=inputs)
    return tasks


def run_task(task: Task, models: dict[str, Model], scheduler: Scheduler, progress: Progress | None) -> dict[str, Any]:
    """Never raises: whatever goes wrong belongs in this input's entry."""
    warnings: list[str] = []
    try:
        with warnings_to(warnings.append):
            made = _make_due_outputs(task, models, scheduler, progress, warnings)
    except AreaMissed as error:
        return task.outcome("passed_over", reason=str(error))
    except Exception as error:
        message = str(error) if isinstance(error, LVRasterError) else f"{type(error).__name__}: {error}"
        return task.outcome("failed", error=message, warnings=warnings)
    entries = {name: read_entry(output) for name, output in task.outputs.items()}
    maps = [
        {"model": name, "output": str(task.outputs[name]), "pixels": e.get("pixels")} for name, e in entries.items()
    ]
    remembered = dict.fromkeys(message for entry in entries.values() for message in entry.get("warnings", ()))
    return task.outcome("done" if made else "skipped", warnings=list(remembered), maps=maps)


def is_table_input(name: str) -> bool:
    """A header too damaged to tell is left for the input's own task to report."""
    with suppress(LVRasterError, OSError):
        return is_table(Path(name))
    return False


def _make_due_outputs(
    task: Task, models: dict[str, Model], scheduler: Scheduler, progress: Progress | None, warnings: list[str]
) -> list[str]:
    source, due = read_input(task.input, task.options), []

    def current(name: str) -> str:
        return fingerprint(source, models[name], task.options, task.files(name))

    for name, output in task.outputs.items():
        entry = read_entry(output)
        check_outputs(
            task.files(name), overwrite=task.overwrite or entry.get("input") == task.input, inputs=source.files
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
