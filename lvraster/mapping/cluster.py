"""Working on dask.distributed, which is imported only if it is in use."""

import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import dask.threaded
import numpy as np
from dask.base import get_scheduler

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.scenes.survey import Scheduler
from lvraster.version import __version__

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_CONNECT_SECONDS = 15
_WORKER_SECONDS = 600
_LOOPBACK = "127.0.0.1"


def active_client(scheduler: Scheduler) -> "Client | None":
    """The client that dask would use, unless a local `scheduler` is named."""
    if scheduler is not None or "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def local_scheduler() -> Scheduler:
    """Threads, unless dask may have been told otherwise. Left to decide, it first imports distributed."""
    return None if "distributed" in sys.modules or dask.config.get("scheduler", None) else dask.threaded.get


@contextmanager
def connect(workers: int | None, address: str | None) -> Iterator[None]:
    """Make a local cluster of `workers`, or the scheduler at an address or in a file, the active client."""
    from distributed import Client
    from distributed.comm import CommClosedError

    with ExitStack() as stack:
        target: Any = stack.enter_context(_local_cluster(workers)) if address is None else _resolved(address)
        try:
            stack.enter_context(Client(target, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise LVRasterError(f"Cannot reach a dask scheduler at {address}: {error}. Is it running?") from error
        try:
            yield
        except (CommClosedError, CancelledError) as error:
            raise LVRasterError("The connection to the scheduler was lost. Restart it and run again.") from error


def _local_cluster(workers: int | None) -> "LocalCluster":
    from distributed import LocalCluster

    require(workers and workers > 0, f"--workers is {workers}, but must be 1 or more.")
    # Ctrl-C reaches the whole process group. Workers inherit this, and leave the stopping to us.
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
    finally:
        signal.signal(signal.SIGINT, on_interrupt)


def _resolved(address: str) -> str:
    """The address itself, or the one in a scheduler file. dask would wait for ever on a malformed file."""
    if not Path(address).is_file():
        require(":" in address, f"{address} is neither a scheduler file nor an address like tcp://host:8786.")
        return address
    try:
        return str(json.loads(Path(address).read_text())["address"])
    except (ValueError, LookupError, TypeError) as error:
        raise LVRasterError(f"{address} is not a dask scheduler file: it gives no address.") from error


def check_workers(client: "Client") -> None:
    """Wait for a worker, and refuse any that would compute with other code than the client's."""

    # Nested, so that it is sent whole and runs even where lvraster is missing.
    def installed_version() -> str:
        try:
            return str(__import__("lvraster").__version__)
        except (ImportError, AttributeError):
            return "none"

    if not client.nthreads():
        warn(f"The scheduler has no workers yet; waiting up to {_WORKER_SECONDS // 60} minutes for one.")
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError as error:
            raise LVRasterError("No worker joined the scheduler. Start some, and run again.") from error
    versions = client.run(installed_version, on_error="ignore")
    others = [f"{worker} has {version}" for worker, version in versions.items() if version != __version__]
    require(not others, f"This is lvraster {__version__}, but {brief_list(others, 3)}. Install the same version there.")


def unseen_files(client: "Client", files: Iterable[str]) -> dict[str, str]:
    """For each of this machine's files that a worker lacks, or has in another size: what to tell the user."""
    paths = [str(file) for file in files]
    here, problems = _sizes(paths), {}
    for worker, sizes in client.run(_sizes, paths, on_error="ignore").items():
        for path, own, theirs in zip(paths, here, sizes, strict=True):
            if own is not None and own != theirs:
                problems[path] = (
                    f"Worker {worker} cannot see {path}, or sees another file there. Put it on a disk that all "
                    "workers share, under the same path."
                )
    return problems


def require_visible(client: "Client", files: Iterable[str]) -> None:
    for problem in unseen_files(client, files).values():
        raise LVRasterError(problem)


def _sizes(paths: list[str]) -> list[int | None]:
    return [
        None if not os.access(path, os.R_OK) else 0 if Path(path).is_dir() else Path(path).stat().st_size
        for path in paths
    ]


def stream_blocks(client: "Client", array: da.Array, store: Callable[[np.ndarray, tuple[int, ...]], Any]) -> None:
    """Compute on the cluster, and hand over each block with its index as soon as it is ready."""
    from distributed import KilledWorker, as_completed, futures_of

    pending = as_completed(futures_of(client.persist(array)))
    try:
        for future in pending:
            store(future.result(), future.key[1:])
            future.release()
    except KilledWorker as error:
        raise LVRasterError("Workers kept dying on this scene. See their logs; they may need more memory.") from error
    finally:
        pending.clear()
