"""A batch on a cluster, where dask decides which worker gets what.

*Whole*, an input is one task, which scales best, but all of it is lost if its worker goes. *Spread*, its blocks are
tasks and the client writes the maps, which keeps every finished block. Inputs are spread when there are too few to
occupy the workers, and, one at a time, when dask has given up on them whole. That tells a wall time, which a spread
input outlasts, from an input that kills whoever reads it.
"""

import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask
from dask.local import get_sync

from lvraster.batches.batch_task import Outcome, Report, Task, run_task
from lvraster.batches.ledger import marker_in
from lvraster.errors import warnings_to
from lvraster.mapping.cluster import restarting_local_workers
from lvraster.mapping.job import read_input
from lvraster.mapping.submitting import Spreader, checked_map
from lvraster.mapping.workers import TICK_SECONDS, ClusterError, Workers, unseen_files
from lvraster.model.model import Model
from lvraster.storage.remote import not_copies

# Enough that the workers compute some maps while the client writes others.
_MOST_SPREAD = 4


def on_cluster(
    workers: Workers, folder: Path, tasks: list[Task], models: dict[str, Model], report: Report
) -> Generator[Outcome, None, None]:
    options = tasks[0].options.scene
    files = (*options.masks, options.area, options.wavelengths)
    workers.require_seeing(not_copies(file for file in files if isinstance(file, str)))
    with marker_in(folder) as markers, restarting_local_workers(workers.client):
        # A folder of the same name on a worker's own disk would swallow its maps.
        workers.needs |= dict.fromkeys(markers, f"the output folder {folder}")
        is_growing = workers.await_first()
        unseen = unseen_files(workers.client, [task.input for task in tasks])
        yield from (task.outcome("failed", error=unseen[task.input]) for task in tasks if task.input in unseen)
        waiting = {task.input: task for task in tasks if task.input not in unseen}
        workers.require_seeing(not_copies(waiting))
        # Inputs that were handed out whole would leave nothing for workers that are still on their way.
        if len(waiting) <= max(sum(workers.threads.values()) - 1, _MOST_SPREAD if is_growing else 1):
            scenes = [task for task in waiting.values() if not task.is_table]
            for task, outcome in _spread(workers, scenes, models, report, _MOST_SPREAD):
                if not isinstance(outcome, ClusterError):
                    del waiting[task.input]
                    yield outcome
            whole = [task for task in waiting.values() if task.is_table or workers.unfit]
        else:
            whole = list(waiting.values())
        for outcome in checked_map(workers, partial(run_task, models=models, scheduler=get_sync, progress=None), whole):
            del waiting[outcome["input"]]
            yield outcome
        for task, last in _spread(workers, list(waiting.values()), models, report, 1):
            yield task.outcome("failed", error=str(last)) if isinstance(last, ClusterError) else last


def _spread(
    workers: Workers, tasks: list[Task], models: dict[str, Model], report: Report, at_once: int
) -> Generator[tuple[Task, Outcome | ClusterError], None, None]:
    has_ended = threading.Event()

    def stop_with_the_batch() -> None:
        if has_ended.is_set():
            raise ClusterError("The batch has ended.")

    def spread(task: Task) -> Outcome | ClusterError:
        spreader = Spreader(workers, stop_with_the_batch)
        try:
            # A file that crashes the library that opens it must not take the client along.
            dask.compute(dask.delayed(partial(_try_opening, task))(), scheduler=spreader)
            return run_task(task, models, spreader, partial(report, task.input))
        except ClusterError as error:
            return error

    writers = ThreadPoolExecutor(at_once)
    futures = {writers.submit(spread, task): task for task in tasks}
    try:
        while futures:
            workers.watch()
            yield from ((futures.pop(future), future.result()) for future in wait(futures, TICK_SECONDS).done)
    finally:
        has_ended.set()
        writers.shutdown(cancel_futures=True)


def _try_opening(task: Task) -> None:
    """Errors and warnings are left for the opening that follows."""
    with suppress(Exception), warnings_to(lambda message: None):
        read_input(task.source, task.options)
