"""Working on dask.distributed, which is imported only if it is in use."""

import json
import logging
import signal
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.threaded
from dask.base import get_scheduler

from lvraster.errors import LVRasterError, require
from lvraster.mapping.submitting import Spreader
from lvraster.mapping.workers import LOST_SCHEDULER, Workers
from lvraster.options import warn_unused
from lvraster.scenes.survey import Scheduler
from lvraster.storage.remote import not_copies

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_CONNECT_SECONDS = 15
_LOOPBACK = "127.0.0.1"


def active_client(scheduler: Scheduler) -> "Client | None":
    """The client that dask would use, unless a local `scheduler` is named."""
    if scheduler is not None or "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def active_workers(wait: float | None) -> Workers | None:
    """The workers of the active client, if there is one."""
    require(wait is None or wait >= 0, f"--wait is {wait}, but must be 0 or more seconds, or inf.")
    if client := active_client(None):
        return Workers(client, wait)
    warn_unused("without a cluster", wait=wait)
    return None


def scheduler_for(files: Iterable[Path], wait: float | None) -> Scheduler:
    """What maps the scene in these files: the active cluster, once it has a worker, or else this machine."""
    if not (workers := active_workers(wait)):
        return local_scheduler()
    workers.require_seeing(not_copies(files))
    return Spreader.when_ready(workers)


def local_scheduler() -> Scheduler:
    """Threads, unless dask may have been told otherwise. Left to decide, it first imports distributed."""
    return None if "distributed" in sys.modules or dask.config.get("scheduler", None) else dask.threaded.get


@contextmanager
def connect(workers: int | None, address: str | None) -> Iterator[None]:
    """Make a local cluster of `workers`, or the scheduler at an address or in a file, the active client."""
    from distributed import Client
    from distributed.comm import CommClosedError

    # It would print a traceback when the scheduler is lost.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with ExitStack() as stack:
        target: Any = stack.enter_context(_local_cluster(workers)) if address is None else _resolved(address)
        try:
            client = stack.enter_context(Client(target, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise LVRasterError(f"Cannot reach a dask scheduler at {address}: {error}. Is it running?") from error
        stack.enter_context(restarting_local_workers(client))
        try:
            yield
        except (CommClosedError, CancelledError) as error:
            raise LVRasterError(LOST_SCHEDULER) from error


def restarting_local_workers(client: "Client") -> AbstractContextManager[Any]:
    """A local cluster gives up for good on a worker that is absent 15 s after a death, as it may be after another."""
    from distributed import LocalCluster

    is_local = isinstance(client.cluster, LocalCluster)
    return dask.config.set({"distributed.deploy.lost-worker-timeout": "365d"} if is_local else {})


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
        return str(json.loads(Path(address).read_bytes())["address"])
    except (ValueError, LookupError, TypeError) as error:
        raise LVRasterError(f"{address} is not a dask scheduler file: it gives no address.") from error


def require_fit_workers(scheduler: Scheduler, files: Iterable[str]) -> None:
    """On a cluster, wait for a worker, and refuse any that has other code than ours, or lacks one of the files."""
    if client := active_client(scheduler):
        (workers := Workers(client)).require_seeing(not_copies(files))
        workers.await_first()
