"""An Excel workbook's sheets as rows of text."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.scenes.scene import damage_refusal
from lvraster.storage.zips import members_of

MAX_TABLE_BYTES = 4 * 2**30
SAMPLE_ROWS = 200

Row = tuple[int, list[str]]
# Whether a sheet's first rows hold what the caller is after.
Suits = Callable[[list[Row]], bool]


def worksheet_rows(path: Path, sheet: str | None, suits: Suits | None) -> Iterator[Row]:
    """The named sheet, or else the only one with values, or else the only one that suits."""
    import openpyxl

    require(sum(members_of(path).values()) <= MAX_TABLE_BYTES, f"{path} unpacks to over 4 GiB, the limit for a table.")
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for worksheet in workbook.worksheets:
                # Some writers record a wrong extent, which would silently cut the table.
                worksheet.reset_dimensions()
            tops = {worksheet.title: _rows(islice(worksheet.rows, SAMPLE_ROWS)) for worksheet in workbook.worksheets}
            filled = [title for title, rows in tops.items() if rows]
            chosen = [title for title in filled if sheet is None or title.strip().lower() == sheet.strip().lower()]
            if len(chosen) > 1 and suits:
                chosen = [title for title in chosen if suits(tops[title])]
            require(len(chosen) == 1, f"{path} has values on sheets [{brief_list(filled)}]. Name one with --sheet.")
            return iter(_rows(workbook[chosen[0]].rows))
    except LVRasterError:
        raise
    except Exception as error:
        # openpyxl lets through whatever its XML and zip parsers raise.
        raise damage_refusal(path, error) from error


def _rows(cells: Iterator[tuple[Any, ...]]) -> list[Row]:
    """Rows of one width, less the empty ones."""
    rows: list[list[str]] = []
    percents: list[tuple[int, int]] = []
    for index, row in enumerate(cells):
        rows.append(["" if cell.value is None else str(cell.value) for cell in row])
        percents += ((index, column) for column, cell in enumerate(row) if _is_percent(cell))
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    filled = [(line, row) for line, row in enumerate(rows, 1) if any(map(str.strip, row))]
    # Typing 33.6% below 35.1 stores 0.336. Only the sign can tell such a cell from its neighbours.
    counts = Counter(column for _, column in percents)
    for index, column in percents:
        if counts[column] < (len(filled) - 1) / 2:
            rows[index][column] = f"{float(rows[index][column]) * 100:.15g}%"
    return filled


def _is_percent(cell: Any) -> bool:
    """A quoted or escaped sign is only shown, and scales nothing."""
    return type(cell.value) in (int, float) and cell.number_format.endswith(("0%", "#%", " %"))
