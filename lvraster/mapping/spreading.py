"""Spreading one scene's blocks over a cluster whose workers may come and go."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.local import nested_get

from lvraster.mapping.workers import TICK_SECONDS, ClusterError, Workers

if TYPE_CHECKING:
    from distributed import Future

_FETCH_SECONDS = 30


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
            return [future.result(_FETCH_SECONDS)]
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
