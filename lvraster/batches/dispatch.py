"""A batch on a cluster: which input goes to which worker, and what happens to it when that worker goes.

An input is mapped in one of two ways. *Whole*, one worker reads it and writes its maps, which scales best, but all is
lost if that worker goes. *Spread*, all workers compute its blocks and the client writes the maps, which keeps every
finished block. Inputs are spread when there are too few to occupy the workers, and, one at a time, when they have lost
their worker twice. That tells a wall time, which a spread input outlasts, from an input that kills whoever reads it.
"""

import threading
import time
from collections import Counter, deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask
from dask.local import get_sync

from lvraster.batches.batch_task import RETRY_SECONDS, Outcome, Task, run_task
from lvraster.batches.ledger import marker_in
from lvraster.errors import warn, warnings_to
from lvraster.mapping.cluster import restarting_local_workers
from lvraster.mapping.job import read_input
from lvraster.mapping.output import Progress
from lvraster.mapping.spreading import Spreader
from lvraster.mapping.workers import TICK_SECONDS, ClusterError, Workers, task_key, unseen_files
from lvraster.model.model import Model

_MOST_LOSSES = 2
# Enough that the workers compute some maps while the client writes others.
_MOST_SPREAD = 4
_FETCH_SECONDS = 2


def on_cluster(
    workers: Workers, tasks: list[Task], models: dict[str, Model], folder: Path, progress: Progress | None
) -> Generator[Outcome, None, None]:
    options = tasks[0].options.scene
    workers.needs |= {
        file: file for file in (*options.masks, options.area, options.wavelengths) if isinstance(file, str)
    }
    with marker_in(folder) as marker, restarting_local_workers(workers.client):
        # A folder of the same name on a worker's own disk would swallow its maps.
        workers.needs[marker] = f"the output folder {folder}"
        is_growing = workers.await_first()
        unseen = unseen_files(workers.client, [task.input for task in tasks])
        yield from (task.outcome("failed", error=unseen[task.input]) for task in tasks if task.input in unseen)
        tasks = [task for task in tasks if task.input not in unseen]
        workers.needs |= {task.input: task.input for task in tasks}
        yield from _Dispatcher(workers, tasks, models, is_growing).run(progress)


class _Dispatcher:
    """Tasks are held back and given to named workers, since dask would give them to unchecked ones too."""

    def __init__(self, workers: Workers, tasks: list[Task], models: dict[str, Model], is_growing: bool) -> None:
        self._workers, self._models = workers, models
        # Inputs that were handed out whole would leave nothing for workers that are still on their way.
        self._always_few = _MOST_SPREAD if is_growing or len(tasks) == 1 else 0
        self._waiting = deque(tasks)
        self._put_off: deque[tuple[float, Task]] = deque()
        self._suspects: deque[Task] = deque()
        self._whole: dict[Any, tuple[Task, str]] = {}
        self._spread: dict[Future[Outcome], Task] = {}
        self._models_at: dict[str, Any] = {}
        self._losses: Counter[str] = Counter()
        self._shares = {task.input: 0.0 for task in tasks}
        self._set_aside: set[str] = set()
        self._writers, self._has_ended = ThreadPoolExecutor(_MOST_SPREAD), threading.Event()

    def run(self, progress: Progress | None) -> Iterator[Outcome]:
        reported = 0.0
        try:
            while self._waiting or self._put_off or self._suspects or self._whole or self._spread:
                self._take_stock()
                self._hand_out()
                time.sleep(TICK_SECONDS)
                for task, outcome in (*self._collect_whole(), *self._collect_spread()):
                    if outcome["status"] == "pending":
                        self._put_off.append((time.monotonic() + RETRY_SECONDS, task))
                    else:
                        self._shares[task.input] = 1
                    yield outcome
                if progress and (share := sum(self._shares.values()) / len(self._shares)) > reported:
                    progress(reported := share)
        finally:
            self._has_ended.set()
            self._workers.ask_for(0)
            for future in (*self._whole, *self._models_at.values()):
                future.release()
            self._writers.shutdown()

    def _take_stock(self) -> None:
        self._workers.watch()
        for worker, problem in self._workers.unfit.items():
            if worker not in self._set_aside:
                self._set_aside.add(worker)
                warn(f"A new worker is given no work. {problem}")
        for worker in self._models_at.keys() - self._workers.threads.keys():
            self._models_at.pop(worker).release()
        while self._put_off and self._put_off[0][0] < time.monotonic():
            self._waiting.append(self._put_off.popleft()[1])

    def _hand_out(self) -> None:
        threads = Counter(self._workers.threads)
        idle = list((threads - Counter(worker for _, worker in self._whole.values())).elements())
        are_few = len(self._waiting) <= max(len(idle) - 1, self._always_few) and not self._workers.unfit
        while self._waiting and idle:
            if not are_few or self._waiting[0].is_table:
                self._start_whole(self._waiting.popleft(), idle.pop())
            elif len(self._spread) < _MOST_SPREAD:
                self._start_spread(self._waiting.popleft())
            else:
                break
        if self._suspects and threads and not (self._waiting or self._put_off or self._whole or self._spread):
            self._start_spread(self._suspects.popleft())
        self._workers.ask_for(len(self._waiting) + len(self._suspects))

    def _start_whole(self, task: Task, worker: str) -> None:
        submit = partial(self._workers.client.submit, workers=[worker], pure=False)
        if worker not in self._models_at:
            self._models_at[worker] = submit(dict, self._models)
        self._whole[submit(run_task, task, self._models_at[worker], get_sync, None, key=task_key())] = task, worker

    def _start_spread(self, task: Task) -> None:
        def stop_with_the_batch() -> None:
            if self._has_ended.is_set():
                raise ClusterError("The batch has ended.")

        def spread() -> Outcome:
            spreader = Spreader(self._workers, stop_with_the_batch)
            # A file that crashes the library that opens it must not take the client along.
            dask.compute(dask.delayed(partial(_try_opening, task))(), scheduler=spreader)
            return run_task(task, self._models, spreader, partial(self._shares.__setitem__, task.input))

        self._spread[self._writers.submit(spread)] = task

    def _collect_whole(self) -> Iterator[tuple[Task, Outcome]]:
        from distributed import KilledWorker

        for future, (task, worker) in list(self._whole.items()):
            outcome, is_lost = None, worker not in self._workers.threads
            try:
                outcome = future.result(_FETCH_SECONDS) if future.done() else None
            except TimeoutError:
                pass
            except (KilledWorker, CancelledError):
                is_lost = True
                if worker in self._models_at:
                    self._models_at.pop(worker).release()
            if outcome or is_lost:
                del self._whole[future]
                future.release()
                if outcome:
                    yield task, outcome
                else:
                    self._try_again(task, 1)

    def _collect_spread(self) -> Iterator[tuple[Task, Outcome]]:
        for future in [future for future in self._spread if future.done()]:
            task = self._spread.pop(future)
            try:
                yield task, future.result()
            except ClusterError as error:
                if self._losses[task.input] >= _MOST_LOSSES:
                    yield task, task.outcome("failed", error=str(error))
                else:
                    self._try_again(task, 0 if self._workers.unfit else _MOST_LOSSES)

    def _try_again(self, task: Task, losses: int) -> None:
        self._losses[task.input] += losses
        (self._suspects if self._losses[task.input] >= _MOST_LOSSES else self._waiting).append(task)


def _try_opening(task: Task) -> None:
    """Errors and warnings are left for the opening that follows."""
    with suppress(Exception), warnings_to(lambda message: None):
        read_input(task.source, task.options)
