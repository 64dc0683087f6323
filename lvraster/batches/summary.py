"""A folder's summary.json, kept current by every batch that is writing there."""

import json
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from lvraster.batches.batch_task import Outcome
from lvraster.batches.ledger import lock_file
from lvraster.errors import LVRasterError
from lvraster.files.locks import locked
from lvraster.files.publishing import check_outputs, write_bytes
from lvraster.version import __version__

SUMMARY_NAME = "summary.json"
_STATUSES = ("done", "skipped", "passed_over", "failed", "pending")
_WRITE_SECONDS = 0.5


def check_summary(folder: Path, overwrite: bool) -> None:
    """An earlier run's summary is replaced, but not another file of that name."""
    check_outputs([folder / SUMMARY_NAME], overwrite=overwrite or bool(_read(folder / SUMMARY_NAME)))


def summary_of(outcomes: Iterable[Outcome]) -> dict[str, Any]:
    inputs = list(outcomes)
    counts = Counter(outcome["status"] for outcome in inputs)
    return {"lvraster_version": __version__, **{status: counts[status] for status in _STATUSES}, "inputs": inputs}


@contextmanager
def kept_current(folder: Path, outcomes: dict[str, Outcome]) -> Iterator[None]:
    """Keep the file in step with `outcomes`, whose values the caller replaces as the work goes on."""
    file, has_ended = _SummaryFile(folder / SUMMARY_NAME, outcomes), threading.Event()

    def keep_writing() -> None:
        while not has_ended.wait(_WRITE_SECONDS):
            # The last write reports a fault that lasts.
            with suppress(LVRasterError):
                file.update()

    running, writer = lock_file(folder / "running"), threading.Thread(target=keep_writing, daemon=True)
    with ExitStack() as stack:
        # Batches start in turn, so that exactly one finds itself the first.
        with locked(lock_file(folder / "starting"), wait=True):
            with locked(running) as is_alone:
                file.update(starts_afresh=is_alone)
            stack.enter_context(locked(running, shared=True))
        writer.start()
        try:
            yield
        finally:
            has_ended.set()
            writer.join()
            file.update()


class _SummaryFile:
    def __init__(self, path: Path, outcomes: dict[str, Outcome]) -> None:
        self._path, self._outcomes = path, outcomes
        self._written: dict[Any, Outcome] = {}

    def update(self, starts_afresh: bool = False) -> None:
        """Batches that overlap in time share `inputs`. What others left before them moves to `earlier`."""
        own = _by_job(list(self._outcomes.values()))
        if own == self._written:
            return
        news = {job: new for job, new in own.items() if new != self._written.get(job) and new["status"] != "pending"}
        with locked(lock_file(self._path), wait=True):
            found = _read(self._path)
            current, earlier = _by_job(found.get("inputs", [])), _by_job(found.get("earlier", []))
            if starts_afresh:
                current, earlier = {}, earlier | current
            current |= {job: outcome for job, outcome in own.items() if job not in current} | news
            rest = [outcome for job, outcome in earlier.items() if job not in current]
            document = summary_of(current.values()) | ({"earlier": rest} if rest else {})
            write_bytes(self._path, json.dumps(document, indent=2).encode())
        self._written = own


def _by_job(outcomes: list[Outcome]) -> dict[Any, Outcome]:
    """Entries that name no models were written by release 0.1, and are dropped."""
    return {(entry["input"], *sorted(entry["models"])): entry for entry in outcomes if "models" in entry}


def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, TypeError, ValueError):
        if "lvraster_version" in (document := dict(json.loads(path.read_bytes()))):
            return document
    return {}
