"""Adding a second table's columns to rows, by their ids."""

import re
from collections.abc import Callable

from lvraster.errors import brief_list, require, warn
from lvraster.tables.numbers import is_missing
from lvraster.tables.table import Columns, add_column, column_named, folded, has_column


def joined(rows: Columns, more: Columns, on: str, source: str) -> Columns:
    """Every row keeps its place, with empty cells where `more` lacks its id. `on` is a column, or "OURS=THEIRS"."""
    ours, theirs = _id_columns(rows, more, on, source)
    spelling = _spelling(rows[ours], more[theirs])
    ids, places = [spelling(cell) for cell in rows[ours]], _places(more, theirs, spelling, source)
    require(
        places.keys() & set(ids),
        f"No id matches: {ours} holds {brief_list(rows[ours], 3)}, but {theirs} in {source} holds "
        f"{brief_list(more[theirs], 3)}. Name the columns with --on, as COLUMN or COLUMN=ITS_COLUMN.",
    )
    if alone := dict.fromkeys(cell or "(empty)" for cell in rows[ours] if spelling(cell) not in places):
        warn(f"{len(alone)} ids in {ours} are not in {source}, and get no values: {brief_list(alone, 50)}.")
    if unused := [more[theirs][places[key]] for key in sorted(places.keys() - set(ids), key=places.__getitem__)]:
        warn(f"{len(unused)} ids of {source} match no row: {brief_list(unused, 50)}.")
    columns = dict(rows)
    for name, cells in more.items():
        namesake = next((own for own in rows if folded(own) == folded(name)), None)
        values = [cells[places[key]] if key in places else "" for key in ids]
        if namesake and (
            name == theirs or all(new in ("", old) for old, new in zip(rows[namesake], values, strict=True))
        ):
            continue
        if namesake:
            warn(f"Both tables have a column {name!r}. That of {source} is used; the other is now input_{namesake}.")
            add_column(columns, f"input_{namesake}", columns.pop(namesake))
        add_column(columns, name, values)
    return columns


def _id_columns(rows: Columns, more: Columns, on: str, source: str) -> tuple[str, str]:
    """A side that has no column of that name may have the ids under another, as a spectral library has."""
    ours, _, theirs = on.partition("=")
    if theirs or has_column(rows, on) == has_column(more, on):
        require(has_column(more, theirs or on), f"{source} has no column {theirs or on!r}, but {brief_list(more, 20)}.")
        return column_named(rows, ours), column_named(more, theirs or ours)
    named, other = (rows, more) if has_column(rows, on) else (more, rows)
    name = column_named(named, on)
    ids = set(map(_loosely, named[name]))
    shared = {column: len(ids.intersection(map(_loosely, cells))) for column, cells in other.items()}
    best = [column for column, count in shared.items() if count == max(shared.values()) > 0]
    require(
        best and all(other[column] == other[best[0]] for column in best),
        f"Only one of the tables has a column {on!r}; the other has {brief_list(other, 20) or 'none'}. Name both, as "
        "--on COLUMN=ITS_COLUMN.",
    )
    pair = (name, best[0]) if named is rows else (best[0], name)
    warn(f"Column {pair[0]!r} is joined to {pair[1]!r} of {source}.")
    return pair


def _spelling(*sides: list[str]) -> Callable[[str], str]:
    """Ids are compared loosely, unless that would confuse two of one table."""
    is_safe = all(len(set(map(_loosely, ids))) == len(set(ids)) for ids in sides)
    return _loosely if is_safe else str


def _loosely(cell: str) -> str:
    """An id without what spreadsheets and instruments add or take: case, leading zeros, .0 and a file's suffix."""
    return re.sub(r"^'?0*(?=\d)|\.(0|asd|sed|sig)$", "", folded(cell))


def _places(more: Columns, name: str, spelling: Callable[[str], str], source: str) -> dict[str, int]:
    """The row of each id. One may come twice only with the same values."""
    rows, repeated = list(zip(*more.values(), strict=True)), set()
    places: dict[str, int] = {}
    for row, cell in enumerate(more[name]):
        if not is_missing(cell) and rows[places.setdefault(spelling(cell), row)] != rows[row]:
            repeated.add(cell)
    require(
        not repeated,
        f"{source} has several rows for {name} {brief_list(sorted(repeated))}, but needs one. Average or remove them.",
    )
    return places
