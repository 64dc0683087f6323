"""Outputs that appear whole or not at all."""

import glob
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from lvraster.errors import LVRasterError, require

PathLike = str | os.PathLike[str]


def check_outputs(outputs: Sequence[Path], *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Refuse, before any work is done, outputs that would destroy something."""
    sources = {_identity(Path(source)) for source in inputs if os.access(source, os.F_OK)}
    for name, count in Counter(output.resolve() for output in outputs).most_common(1):
        require(count == 1, f"Two outputs would both be named {name}. Rename an input, a model or an output.")
    for output in outputs:
        if not output.exists():
            continue
        if _identity(output) in sources:
            raise LVRasterError(f"The output {output} is also an input. Choose another output name.")
        if not output.is_file():
            raise LVRasterError(f"The output {output} is not a plain file. Choose another output name.")
        if not overwrite:
            raise LVRasterError(f"{output} exists. Choose another name, or replace it with --overwrite.")


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name and link of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino


@contextmanager
def publishing(outputs: Sequence[Path], *, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a hidden folder in which to write files named as `outputs`; move them into place on success.

    The first output moves last, so its presence means that the others are there. `outdated` files would
    describe the old outputs, and are removed just before the move.
    """
    main = outputs[0]
    prefix = f".{main.name}.partial-"
    try:
        main.parent.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(prefix=prefix, dir=main.parent, ignore_cleanup_errors=True) as name,
            locked(Path(name)),
        ):
            yield Path(name)
            for path in outdated:
                path.unlink(missing_ok=True)
            for output in reversed(outputs):
                Path(name, output.name).replace(output)
    except OSError as error:
        raise LVRasterError(
            f"Could not write {main}: {error.strerror or error}. Check the folder's space and permissions."
        ) from error
    for leftover in main.parent.glob(glob.escape(prefix) + "*"):
        with locked(leftover, if_unknown=False) as is_abandoned:
            if is_abandoned:
                shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def locked(path: Path, *, shared: bool = False, wait: bool = False, if_unknown: bool = True) -> Iterator[bool]:
    """Yield whether a file or folder could be locked. A killed run's lock dies with it; a live run's is kept.

    `if_unknown` is the answer where the system has no locks, or the path is gone.
    """
    with ExitStack() as stack:
        try:
            import fcntl

            # NFS locks only files that are open for writing.
            descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
            is_locked = True
        except BlockingIOError:
            is_locked = False
        except (ImportError, OSError):
            is_locked = if_unknown
        yield is_locked


def write_bytes(path: Path, content: bytes) -> None:
    with publishing([path]) as folder:
        (folder / path.name).write_bytes(content)
