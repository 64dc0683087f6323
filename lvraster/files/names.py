"""The names that users give: patterns that no shell has expanded, and several names for one file."""

import glob
import os
import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import TypeVar

from lvraster.errors import require
from lvraster.files.urls import UrlPath

PathLike = str | os.PathLike[str]
Item = TypeVar("Item")


def expanded(names: Iterable[Item]) -> list[Item | str]:
    """The names with ``~`` and patterns such as ``*.tif`` expanded, as cmd and PowerShell do not. Others pass."""
    found: list[Item | str] = []
    for name in names:
        text = os.path.expanduser(str(name)) if isinstance(name, str | os.PathLike) else None  # noqa: PTH111
        if text is None or os.access(str(name), os.F_OK) or re.match(r"/vsi|\w{2,}:", text):
            found.append(name)
        elif re.search(r"[*?]", text.removeprefix("\\\\?\\")):
            # Brackets are more often part of a folder's name than of a pattern.
            matches = glob.glob(text.replace("[", "[[]")) or glob.glob(text)  # noqa: PTH207
            require(matches, f"No file matches {text}. Check the pattern, and the folder that you are in.")
            found += sorted(matches)
        else:
            found.append(text if str(name).startswith("~") else name)
    return found


def spelling(path: Path) -> str:
    """The same for all ways to write one path, whether or not it exists yet."""
    if isinstance(path, UrlPath):
        return str(path)
    path = path.resolve()
    # A folder is blind to case if it answers to its own name in other letters.
    known = next((folder for folder in path.parents if str(folder).swapcase() != str(folder) and folder.exists()), None)
    return str(path).casefold() if known and os.access(str(known).swapcase(), os.F_OK) else str(path)


def identity(path: Path) -> Hashable:
    """The same for every name and link of one file. Some network shares number every file 0."""
    if isinstance(path, UrlPath):
        return str(path)
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else spelling(path)


def beside(path: Path, names: Iterable[str]) -> list[Path]:
    """The files of these names in `path`'s folder, in any letter case, each once and in the order of the names."""
    wanted = [name.casefold() for name in names]
    try:
        found = [path.with_name(name) for name in os.listdir(path.parent) if name.casefold() in wanted]  # noqa: PTH208
    except PermissionError:
        found = list(map(path.with_name, wanted))
    # Where letter case does count, a file of just this stem comes before its near namesake.
    found.sort(key=lambda file: (wanted.index(file.name.casefold()), file.suffix != file.suffix.lower()))
    found = [file for file in found if file.name.startswith(path.stem)] or found
    files: dict[Hashable, Path] = {}
    for file in filter(Path.is_file, found):
        files.setdefault(identity(file), file)
    return list(files.values())
