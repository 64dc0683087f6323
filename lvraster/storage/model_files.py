"""Opening a model's file, wherever it lies."""

from pathlib import Path

from lvraster.errors import LVRasterError
from lvraster.files.names import PathLike
from lvraster.model.file import archive
from lvraster.model.file.document import parts_of
from lvraster.model.model import Model
from lvraster.storage.remote import local_copy


def load_model(path: PathLike) -> Model:
    """Read a ``.lvm`` file. It holds only JSON and plain arrays, so no code runs."""
    path = Path(local_copy(path))
    try:
        archive.require_modest(path.stat().st_size, str(path))
        content = path.read_bytes()
    except OSError as error:
        raise LVRasterError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from error
    with archive.unpacking(content, str(path)) as document:
        return Model(*parts_of(document, str(path)), loaded_from=content)
