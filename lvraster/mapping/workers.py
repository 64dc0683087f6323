"""The workers of a cluster, as they come and go: each is checked, and their absence is told."""

import math
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lvraster.errors import LVRasterError, warn
from lvraster.version import __version__

if TYPE_CHECKING:
    from distributed import Client

TICK_SECONDS = 0.02
LOST_SCHEDULER = "The connection to the scheduler was lost. Restart it and run again."
_LOOK_SECONDS = 0.5
_FIRST_WORKER_SECONDS = 600


class ClusterError(LVRasterError):
    """Work was cut short by the cluster, and might succeed if tried again."""


class Workers:
    """`needs` gives the paths that every worker must see, and what a message should call each.

    `threads` holds the workers that passed the check, and `unfit` what is wrong with each of the others.
    """

    def __init__(self, client: "Client", wait: float | None = None) -> None:
        self.client, self._wait = client, wait
        self.needs: dict[str, str] = {}
        self.threads: dict[str, int] = {}
        self.unfit: dict[str, str] = {}
        self.paused: set[str] = set()
        self._lock, self._looked_at = threading.Lock(), -math.inf
        self._empty_since: float | None = None

    def require_seeing(self, files: Iterable[object]) -> None:
        self.needs |= {str(file): str(file) for file in files}

    def await_first(self) -> bool:
        """Return whether a worker had to be waited for. A cluster that has an unfit one is refused."""
        limit, start = _FIRST_WORKER_SECONDS if self._wait is None else self._wait, time.monotonic()
        self.require_all_fit(afresh=True)
        if self.threads:
            return False
        warn(f"The scheduler has no workers yet; waiting {_how_long(limit)} for one.")
        # A task that no worker may run makes an adaptive cluster start one.
        request = self.client.submit(len, (), key=task_key(), workers=["nobody"])
        try:
            while not self.threads:
                _require_patience(start, limit)
                time.sleep(TICK_SECONDS)
                self.require_all_fit()
        finally:
            request.release()
        return True

    def watch(self) -> None:
        """Call this often. It says when the last worker has gone and when one is back, and ends too long a wait."""
        self.look(afresh=False)
        limit = math.inf if self._wait is None else self._wait
        if self.threads:
            if self._empty_since is not None:
                warn(f"A worker joined at {time.strftime('%X')}, and the work goes on.")
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            warn(f"No workers are left at {time.strftime('%X')}; waiting {_how_long(limit)} for another.")
        else:
            _require_patience(self._empty_since, limit)

    def require_all_fit(self, afresh: bool = False) -> None:
        self.look(afresh)
        for problem in self.unfit.values():
            raise ClusterError(problem)

    def look(self, afresh: bool) -> None:
        with self._lock:
            if not afresh and time.monotonic() < self._looked_at + _LOOK_SECONDS:
                return
            if self.client.status != "running":
                raise ClusterError(LOST_SCHEDULER)
            try:
                # A worker that is paused, as when short of memory, starts no task, and counts as gone meanwhile.
                present = self.client.sync(self.client.scheduler.ncores_running)
                self.paused = self.client.nthreads().keys() - present.keys()
                found = self._check([name for name in present if name not in self.threads and name not in self.unfit])
            except OSError as error:
                raise ClusterError(LOST_SCHEDULER) from error
            verdicts = dict.fromkeys(self.threads, "") | self.unfit | found
            self.unfit = {name: verdicts[name] for name in present if verdicts.get(name)}
            self.threads = {name: count for name, count in present.items() if verdicts.get(name) == ""}
            self._looked_at = time.monotonic()

    def _check(self, newcomers: list[str]) -> dict[str, str]:
        """What is wrong with each worker that answers, or an empty text."""
        verdicts = {}
        for name, (version, unseen) in (_examine(self.client, self.needs, newcomers) if newcomers else {}).items():
            if version != __version__:
                verdicts[name] = f"This is lvraster {__version__}, but {name} has {version}. Install the same there."
            else:
                verdicts[name] = _cannot_see(name, self.needs[unseen[0]]) if unseen else ""
        return verdicts


def task_key() -> str:
    """dask expects tasks with one prefix to take equally long, and an adaptive cluster grows by that estimate."""
    return f"lvraster-{uuid.uuid4().hex}"


def unseen_files(client: "Client", files: Iterable[str]) -> dict[str, str]:
    """For each of this machine's files that a worker lacks, or has in another size: what to tell the user."""
    answers = _examine(client, files, None)
    return {path: _cannot_see(worker, path) for worker, (_, unseen) in answers.items() for path in unseen}


def _examine(client: "Client", files: Iterable[str], workers: list[str] | None) -> dict[str, tuple[str, list[str]]]:
    answers: Any = client.run(examiner(files), workers=workers, on_error="ignore")
    return answers


def examiner(files: Iterable[str]) -> Callable[[], tuple[str, list[str]]]:
    """A function to call on a worker, which gives its version of lvraster, and the files that it sees otherwise."""

    # Nested, so that they are sent whole and run even where lvraster is missing.
    def size(path: str) -> int | None:
        return None if not os.access(path, os.R_OK) else 0 if Path(path).is_dir() else Path(path).stat().st_size

    def answer() -> tuple[str, list[str]]:
        try:
            version = str(__import__("lvraster").__version__)
        except (ImportError, AttributeError):
            version = "none"
        return version, [path for path, own in sizes.items() if own is not None and own != size(path)]

    sizes = {str(file): size(file) for file in files}
    return answer


def _cannot_see(worker: str, what: str) -> str:
    return (
        f"Worker {worker} cannot see {what}, or sees another there. Put it on a disk that all workers share, under "
        "the same path."
    )


def _how_long(seconds: float) -> str:
    return "without limit" if math.isinf(seconds) else f"up to {seconds:g} s"


def _require_patience(since: float, limit: float) -> None:
    if time.monotonic() - since >= limit:
        raise ClusterError(f"No worker joined within {limit:g} s. Start some and run again, or give a longer --wait.")
