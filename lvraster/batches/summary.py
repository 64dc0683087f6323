"""A folder's summary.json, derived from the record that each run keeps of itself in the ledger."""

import json
import time
import uuid
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lvraster.batches.batch_task import Outcome
from lvraster.batches.ledger import LEDGER_NAME, read_json
from lvraster.files.publishing import check_outputs, write_bytes
from lvraster.version import __version__

SUMMARY_NAME = "summary.json"
_STATUSES = ("done", "skipped", "passed_over", "failed", "pending")
_MOST_TIME_SHARE = 0.1

# A run's `outcomes`, with the times when it `started` and was last `noted`.
Run = dict[str, Any]


def check_summary(folder: Path, overwrite: bool) -> None:
    """An earlier run's summary is replaced, but not another file of that name."""
    file = folder / SUMMARY_NAME
    check_outputs([file], overwrite=overwrite or "lvraster_version" in read_json(file))


def summary_of(outcomes: Iterable[Outcome]) -> dict[str, Any]:
    inputs = list(outcomes)
    counts = Counter(outcome["status"] for outcome in inputs)
    return {"lvraster_version": __version__, **{status: counts[status] for status in _STATUSES}, "inputs": inputs}


class RunRecord:
    """No run writes another's record, so that runs side by side need no lock."""

    def __init__(self, folder: Path) -> None:
        self._summary, self._file = folder / SUMMARY_NAME, folder / LEDGER_NAME / "runs" / f"{uuid.uuid4().hex}.json"
        self._started, self._due = time.time(), 0.0

    def note(self, outcomes: Iterable[Outcome], *, only_if_due: bool = False) -> None:
        if (start := time.monotonic()) < self._due and only_if_due:
            return
        own = {"started": self._started, "noted": time.time(), "outcomes": list(outcomes)}
        write_bytes(self._file, json.dumps(own).encode())
        summarised = None
        # Another run may have written a summary at the same moment, which ours must not leave outdated.
        for _ in range(5):
            if (runs := self._runs()) == summarised:
                break
            self._summarise(summarised := runs)
        self._due = start + (time.monotonic() - start) / _MOST_TIME_SHARE

    def _runs(self) -> dict[Path, Run]:
        runs = {file: read_json(file) for file in self._file.parent.iterdir() if file.suffix == ".json"}
        return dict(sorted(((file, run) for file, run in runs.items() if run), key=lambda pair: pair[1]["started"]))

    def _summarise(self, runs: dict[Path, Run]) -> None:
        """This run and those that overlap it in time share `inputs`. All else that is known goes under `earlier`."""
        since, found = self._started, read_json(self._summary)
        for run in sorted(runs.values(), key=lambda run: -run["noted"]):
            since = min(since, run["started"]) if run["noted"] >= since else since
        current: dict[Any, Outcome] = {}
        earlier = _by_job([*found.get("earlier", ()), *found.get("inputs", ())])
        for file, run in runs.items():
            jobs = _by_job(run["outcomes"])
            if run["noted"] >= since:
                current |= {job: new for job, new in jobs.items() if job not in current or new["status"] != "pending"}
            elif jobs.keys() <= _by_job(runs[self._file]["outcomes"]).keys():
                file.unlink(missing_ok=True)
        rest = [outcome for job, outcome in earlier.items() if job not in current]
        document = summary_of(current.values()) | ({"earlier": rest} if rest else {})
        write_bytes(self._summary, json.dumps(document, indent=2).encode())


def _by_job(outcomes: list[Outcome]) -> dict[Any, Outcome]:
    """Entries that name no models were written by release 0.1, and are dropped."""
    return {(entry["input"], *sorted(entry["models"])): entry for entry in outcomes if "models" in entry}
