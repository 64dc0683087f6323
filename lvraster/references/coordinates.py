"""Finding the columns that place a table's rows."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.scenes.grid import is_geographic, parse_crs, reproject_points
from lvraster.tables.numbers import is_missing
from lvraster.tables.table import Columns, Table, column_named, numbers_in
from lvraster.writers.csv_files import SCENE_CRS

_LONGITUDE, _LATITUDE = "longitude|long|lon|lng", "latitude|lat"
# Merged tables end many names in .x and .y, so those letters count only beside words such as these.
_BESIDE_X = r"(utm\d*|map|plot|point|site|scene|gps|coord(inate)?|pos(ition)?|cent(er|re|roid)|m| )*"
_AXES = ((_LONGITUDE, _LATITUDE, ".*"), ("easting|east", "northing|north", _BESIDE_X), ("x", "y", _BESIDE_X))


@dataclass(frozen=True)
class Pair:
    """The names of two columns."""

    x: str
    y: str

    def __str__(self) -> str:
        return f"{self.x},{self.y}"

    @property
    def in_degrees(self) -> bool:
        """Whether the pair is longitude and latitude by its names, even if they were given the wrong way round."""
        return _beside(f"{_LONGITUDE}|{_LATITUDE}", self.x) is not None

    @property
    def is_extracted(self) -> bool:
        """`extract` adds these. They are the centres of one scene's pixels, and not the plots' own."""
        return bool(re.fullmatch(r"(earlier_)?scene_(x|lon)", self.x))

    def crs(self, stated: str | None) -> str | None:
        return stated or (parse_crs(4326) if self.in_degrees else None)

    def points(self, columns: Columns) -> np.ndarray:
        return np.column_stack([numbers_in(columns, self.x), numbers_in(columns, self.y)])


def has_coordinates(columns: Columns) -> bool:
    return bool(_pairs(columns, None))


def plots_own_pair(columns: Columns, xy: str | None, crs: str | None) -> Pair:
    """The pair of columns that suits a stated CRS and tells most plots apart. A site's centre tells none apart."""

    def doubt(pair: Pair) -> tuple[bool, bool, int]:
        misfits = crs is not None and pair.in_degrees != is_geographic(crs)
        return pair.is_extracted, misfits, -len(set(zip(columns[pair.x], columns[pair.y], strict=True)))

    best, *others = sorted(_some_pairs(columns, xy), key=doubt)
    if others:
        warn(f"The plots are placed by {best}, and not by {' or '.join(map(str, others))}. Choose with --xy.")
    return best


def positions_of(
    table: Table, xy: str | None, crs: Any, *, required: bool, target: str | None = None
) -> tuple[np.ndarray | None, str | None]:
    """Where each spectrum was taken, and the CRS. Unless they are asked for, none where the columns cannot be read."""
    columns, stated = table.columns, crs and parse_crs(crs)
    pairs = _pairs(columns, xy)
    if extracted := next((pair for pair in pairs if pair.x in ("scene_x", "scene_lon")), None):
        if SCENE_CRS in columns and not (stated or table.crs):
            return _in_first_crs(extracted.points(columns), np.array(columns[SCENE_CRS]))
        return extracted.points(columns), extracted.crs(stated or table.crs)
    if required or xy or stated:
        pair = plots_own_pair(columns, xy, stated)
        return pair.points(columns), pair.crs(stated)
    # Columns named x and y come last, since they may hold anything, even the target.
    pairs = [pair for pair in pairs if target not in (pair.x, pair.y)]
    pairs = [pair for pair in pairs if pair.in_degrees] or [pair for pair in pairs if pair.x.lower() != "x"] or pairs
    with suppress(LVRasterError):
        if pairs:
            pair = plots_own_pair({name: columns[name] for pair in pairs for name in (pair.x, pair.y)}, None, None)
            if not (pair.in_degrees and np.any(np.abs(pair.points(columns)) > (360, 90))):
                return pair.points(columns), pair.crs(None)
    return None, None


def _in_first_crs(points: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Tables from scenes in different CRSs may have been stacked. One row with no CRS leaves all without."""
    if any(map(is_missing, names)):
        return points, None
    crs = parse_crs(str(names[0]))
    for name in np.unique(names).tolist():
        x, y = points[names == name].T
        points[names == name] = np.column_stack(reproject_points(x, y, parse_crs(name), crs))
    return points, crs


def _some_pairs(columns: Columns, xy: str | None) -> list[Pair]:
    pairs = _pairs(columns, xy)
    require(
        pairs,
        f"Found no coordinates among the columns {brief_list(columns, 12)}. Name them with --xy X_COLUMN,Y_COLUMN.",
    )
    return pairs


def _pairs(columns: Columns, xy: str | None) -> list[Pair]:
    """Columns whose names differ only in the word for the axis. Degrees come first."""
    if xy:
        require(xy.count(",") == 1, f"--xy is {xy!r}, but must name two columns, as X_COLUMN,Y_COLUMN.")
        return [Pair(*(column_named(columns, name) for name in xy.split(",")))]
    pairs = []
    for x_word, y_word, allowed in _AXES:
        xs, ys = ({_beside(word, name): name for name in reversed(columns)} for word in (x_word, y_word))
        shared = [rest for rest in reversed(xs) if rest is not None and rest in ys and re.fullmatch(allowed, rest)]
        pairs += [Pair(xs[rest], ys[rest]) for rest in shared]
    return pairs


def _beside(word: str, name: str) -> str | None:
    """The other words of a name that has this one, less a compass point: "gps" of GPS_Longitude (°E)."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    words = words[:-1] if words[-1:] in (["e"], ["n"]) else words
    others = [other for other in words if not re.fullmatch(word, other)]
    return " ".join(others) if len(others) < len(words) else None
