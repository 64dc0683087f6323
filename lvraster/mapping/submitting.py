"""Handing work to dask, which places it: whole inputs as tasks that check their worker first, or a scene's blocks."""

import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeVar

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.local import nested_get

from lvraster.errors import warn
from lvraster.mapping.workers import TICK_SECONDS, ClusterError, Workers, examiner, task_key
from lvraster.version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")

_OUTCOME_SECONDS, _BLOCK_SECONDS, _LOOK_SECONDS = 2, 30, 1
if TYPE_CHECKING:
    from distributed import Future


def checked_map(
    workers: Workers, work: Callable[[Item], Result], items: Sequence[Item]
) -> Generator[Result, None, None]:
    """Results as they come. An item on which dask gives up, after the deaths of its workers, has none."""
    from distributed.protocol.pickle import dumps

    if not items:
        return
    client, job, told = workers.client, task_key(), set[str]()
    # Each future's item, and the workers to which it is confined, if any.
    futures: dict[Any, tuple[Item, set[str]]] = {}

    def submit(batch: Sequence[Item]) -> None:
        fit, keys = set(workers.threads if workers.unfit else ()), [task_key() for _ in batch]
        made = client.map(_checked, [job] * len(batch), batch, key=keys, workers=list(fit) or None) if batch else []
        futures.update((future, (item, fit)) for future, item in zip(made, batch, strict=True))

    def taken_back(future: Any) -> Item:
        item, _ = futures.pop(future)
        future.release()
        return item

    # Kept by the scheduler, because dask would send all tasks to the one worker that held it.
    client.set_metadata(job, dumps((work, examiner(workers.needs), __version__)))
    try:
        submit(items)
        next_look = 0.0
        while futures:
            time.sleep(TICK_SECONDS)
            workers.watch()
            for problem in set(workers.unfit.values()) - told:
                told.add(problem)
                warn(f"A new worker is given no work. {problem}")
            again = []
            for future in [future for future in futures if future.done()]:
                try:
                    result = future.result(_OUTCOME_SECONDS)
                except TimeoutError:
                    continue
                except (Exception, CancelledError) as error:
                    workers.look(afresh=True)
                    is_confined, item = bool(futures[future][1]), taken_back(future)
                    again += [item] * (isinstance(error, ClusterError) or (bool(workers.unfit) and not is_confined))
                else:
                    taken_back(future)
                    yield result
            if time.monotonic() > next_look:
                next_look = time.monotonic() + _LOOK_SECONDS
                again += map(taken_back, _stranded(workers, futures))
            submit(again)
    finally:
        for future in futures:
            future.release()
        if client.status == "running":
            client.set_metadata(job, None)


def _stranded(workers: Workers, futures: dict[Any, tuple[Any, set[str]]]) -> list[Any]:
    """dask leaves a paused worker its last task, and lets a task wait for ever for workers that have gone."""
    paused = {key for name, keys in workers.client.processing().items() if name in workers.paused for key in keys}
    return [
        future
        for future, (_, confined) in futures.items()
        if workers.threads and (future.key in paused or (confined and confined.isdisjoint(workers.threads)))
    ]


def _checked(job: str, item: Any) -> Any:
    from distributed import get_worker

    if not (work := _work_if_fit(get_worker(), job)):
        # Slowly, so that an unfit worker does not race through the queue.
        time.sleep(_LOOK_SECONDS)
        raise ClusterError("This worker is unfit for the batch.")
    return work(item)


@lru_cache(8)
def _work_if_fit(worker: Any, job: str) -> Callable[[Any], Any] | None:
    from distributed.utils import sync

    work, examine, version = pickle.loads(sync(worker.loop, worker.scheduler.get_metadata, keys=[job]))
    return work if examine() == (version, []) else None


@dataclass(frozen=True)
class Spreader:
    """A dask scheduler that never waits blindly: it keeps checking the workers and calling `watch`, which may raise."""

    workers: Workers
    watch: Callable[[], None]

    @classmethod
    def when_ready(cls, workers: Workers) -> "Spreader":
        workers.await_first()
        return cls(workers, workers.watch)

    def __call__(self, graph: Any, keys: list[Any], **_: Any) -> Any:
        futures = self.workers.client.get(graph, list(set(flatten(keys))), sync=False)
        return nested_get(keys, dict(self._results(futures)))

    def stream(self, array: da.Array, store: Callable[[np.ndarray, tuple[int, ...]], Any]) -> None:
        """Hand over each block with its index as soon as it is ready, so that no lost worker can take it along."""
        from distributed import futures_of

        for key, block in self._results(futures_of(self.workers.client.persist(array))):
            store(block, key[1:])

    def _results(self, futures: list["Future"]) -> Iterator[tuple[Any, Any]]:
        from distributed import as_completed

        pending = as_completed(futures, loop=self.workers.client.loop)
        try:
            while not pending.is_empty():
                self.workers.require_all_fit()
                self.watch()
                if not pending.has_ready():
                    time.sleep(TICK_SECONDS)
                elif (result := self._fetch(future := next(pending))) is None:
                    pending.add(future)
                else:
                    future.release()
                    yield future.key, result[0]
            # A worker that joined a moment ago may have computed the last blocks.
            self.workers.require_all_fit(afresh=True)
        finally:
            for future in futures:
                future.release()

    def _fetch(self, future: "Future") -> list[Any] | None:
        """The result in a list, or None if it went with its worker and has to be computed again."""
        from distributed import KilledWorker

        try:
            return [future.result(_BLOCK_SECONDS)]
        except KilledWorker as error:
            raise ClusterError(
                "Workers kept dying on this input. See their logs; they may need more memory."
            ) from error
        except Exception as error:
            if isinstance(error, TimeoutError) and future.status != "error":
                return None
            # An unfit worker or a lost scheduler would be the better explanation.
            self.workers.require_all_fit(afresh=True)
            raise
