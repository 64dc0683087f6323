"""A CSV file or a worksheet as a header and rows of text, however it was saved."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

from lvraster.errors import LVRasterError, brief_list, require, warn, warnings_to
from lvraster.files import kinds
from lvraster.tables.numbers import is_missing
from lvraster.tables.workbooks import MAX_TABLE_BYTES, SAMPLE_ROWS, Row, Suits, worksheet_rows

if TYPE_CHECKING:
    import pandas as pd

_SUMMARY_LABELS = {
    "total",
    "totals",
    "sum",
    "mean",
    "average",
    "grand total",
    "median",
    "sd",
    "stdev",
    "summe",
    "mittelwert",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Cells:
    """Each row is its number and as many cells as the header has. `sample` is the first of `rows`.

    `step` is what the numbers count in the source: lines, rows or columns.
    """

    header: list[str]
    sample: list[list[str]]
    rows: Iterator[Row]
    source: str
    step: str


def read_rows(
    path: Path, sheet: str | None = None, encoding: str | None = None, suits: Suits | None = None
) -> Iterator[Row]:
    """Every row that is not empty."""
    require(path.is_file(), f"{path} is not a file. Check the path.")
    require(path.stat().st_size <= MAX_TABLE_BYTES, f"{path} is over 4 GiB, the limit for a table. Thin it out.")
    require(path.suffix.lower() != ".xls", f"{path} is in Excel's old format. Save it as .xlsx or CSV.")
    if path.suffix.lower() in kinds.WORKBOOKS:
        return worksheet_rows(path, sheet, suits)
    return (row for row in _delimited_rows(_decode(path, encoding), path) if any(map(str.strip, row[1])))


def read_cells(
    path: Path, suits: Callable[[Cells], bool], *, sheet: str | None, encoding: str | None, header_row: int | None
) -> Cells:
    """`suits` chooses among a workbook's sheets, if none is named."""

    def sheet_suits(rows: list[Row]) -> bool:
        with warnings_to(lambda message: None), suppress(LVRasterError):
            return suits(_under_header(iter(rows), path, header_row))
        return False

    return _under_header(read_rows(path, sheet, encoding, sheet_suits), path, header_row)


def cells_of_frame(frame: "pd.DataFrame") -> Cells:
    """A data frame as it would be saved, with its index unless that only counts rows."""
    if any(frame.index.names) or frame.index.dtype.kind != "i" or (len(frame) and frame.index.min() >= 200):
        frame = frame.reset_index(allow_duplicates=True)
    texts = frame.astype(object).where(frame.notna(), "").itertuples(index=False, name=None)
    rows = [(number, list(map(str, row))) for number, row in enumerate(texts, 1)]
    require(rows, "The data frame has no rows.")
    header = [_tidy(str(label)) for label in frame.columns]
    return Cells(header, [cells for _, cells in rows[:SAMPLE_ROWS]], iter(rows), "the data frame", "row")


def records_of(
    header: list[str], rows: Iterator[Row], source: str, *, step: str = "line", ragged: bool = False
) -> Cells:
    """The rows under a header, less notes and totals."""
    records = _records(rows, header, source, step, ragged)
    sample = list(islice(records, SAMPLE_ROWS))
    require(sample, f"{source} has a header but no rows of values.")
    return Cells(header, [cells for _, cells in sample], chain(sample, records), source, step)


def without_units(cells: Cells) -> Cells:
    """Less a first row that has no number, but has text above one."""
    first, second = (*cells.sample, [])[:2]
    above_numbers = (cell for cell, below in zip(first, second, strict=False) if _has_digit_first(below))
    if any(map(_has_digit_first, first)) or all(map(is_missing, above_numbers)):
        return cells
    warn(f"Skipped {cells.step} {next(cells.rows)[0]} of {cells.source}, which is taken for units.")
    return replace(cells, sample=cells.sample[1:])


def _under_header(rows: Iterator[Row], path: Path, header_row: int | None) -> Cells:
    is_workbook = path.suffix.lower() in kinds.WORKBOOKS
    rows = (row for row in rows if row[0] >= (header_row or 0))
    first = list(islice(rows, SAMPLE_ROWS))
    require(first, f"{path} is empty, but needs a header row and rows of values.")
    start = 0 if header_row else _header_among([cells for _, cells in first])
    header, body = [_tidy(cell) for cell in first[start][1]], first[start + 1 :]
    if body and not is_workbook and _has_unnamed_row_names(header, [cells for _, cells in body], path):
        header.insert(0, "")
    return records_of(header, chain(body, rows), str(path), ragged=is_workbook)


def _header_among(rows: list[list[str]]) -> int:
    """Titles and notes above the header fill only a few cells. The header may leave its corner empty."""
    filled = [sum(map(bool, map(str.strip, cells))) for cells in rows]
    if filled[0] == max(filled) - 1 and not rows[0][0].strip():
        return 0
    start = next(index for index, count in enumerate(filled) if count > 0.6 * max(filled))
    # In a narrow table a title can fill most cells, but then fuller text follows it.
    is_title = filled[start] < max(filled[start : start + 2]) and not any(map(_has_digit_first, rows[start + 1]))
    return start + is_title


def _has_digit_first(cell: str) -> bool:
    return cell.strip().lstrip("+-.")[:1].isdigit()


def _has_unnamed_row_names(header: list[str], body: list[list[str]], path: Path) -> bool:
    """R's write.table gives its row names no heading. A separator that ends each line adds a cell too."""
    if any(len(cells) != len(header) + 1 for cells in body):
        return False
    if any(cells[-1].strip() for cells in body):
        return True
    require(
        any(map(str.isdigit, header[-1])) or len({cells[0] for cells in body}) < len(body),
        f"Each row of {path} has one more cell than the header: R's row names, or a separator at the end. Add a "
        "separator to the start of the header line in the first case, or to its end in the second.",
    )
    return False


def _tidy(cell: str) -> str:
    return " ".join(cell.replace("\ufeff", "").replace("\u200b", "").split())


def _records(rows: Iterator[Row], header: list[str], source: str, step: str, ragged: bool) -> Iterator[Row]:
    width, skipped = len(header), []
    named = max((index + 1 for index, name in enumerate(header) if name), default=0)
    for line, cells in rows:
        first = _tidy(cells[0])
        is_note = width > 2 and not any(map(str.strip, cells[1:])) and (len(cells) < width or " " in first)
        is_header = first == header[0] and [_tidy(cell) for cell in cells] == header
        if is_note or is_header or first.lower().rstrip(":") in _SUMMARY_LABELS:
            skipped.append(line)
        elif any(map(str.strip, cells[width:])) or (len(cells) < named and not ragged):
            raise LVRasterError(
                f"Line {line} of {source} has {len(cells)} cells, but the header has {width}. Mend that line, or "
                "name the header's line with --header-row."
            )
        else:
            yield line, cells[:width] + [""] * (width - len(cells))
    if skipped:
        warn(f"Skipped {len(skipped)} notes, totals or repeated headers in {source}: {step} {brief_list(skipped)}.")


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        require(encoding is None, f"{path} is not {encoding} text ({error}). Name its encoding with --encoding.")
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(f"{path.name} is not UTF-8 and is read as Windows-1252. If names look wrong, pass --encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    require("\0" not in text, f"{path} is not a text table. Give CSV, TSV, xlsx or an ENVI spectral library.")
    return text


def _delimited_rows(text: str, path: Path) -> Iterator[Row]:
    hint = re.match(r'"?sep=(.)"?\s*?[\r\n]', text, re.I)
    delimiter = hint[1] if hint else _delimiter(text)
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n|$)", text))
    try:
        reader = csv.reader(
            map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
        )
        for cells in reader:
            if not (hint and reader.line_num == 1):
                yield reader.line_num, cells
    except (csv.Error, ValueError) as error:
        raise LVRasterError(f"Cannot read {path} as a table: {error}. Look for an unclosed quote.") from error


def _delimiter(text: str) -> str:
    """The separator that divides most lines alike. The comma comes last, as it may be a decimal mark."""
    unquoted = re.sub(r'"[^"]*"', '""', text[: 2**22])
    lines = [line for line in islice(io.StringIO(unquoted, newline=None), SAMPLE_ROWS) if line.strip()]
    if not lines:
        return ","
    # Longer lines count for more, so that a long preamble does not outvote a short table.
    votes: dict[str, Counter[int]] = {mark: Counter() for mark in "\t;|,"}
    for line in lines:
        for mark, counter in votes.items():
            counter[line.count(mark)] += len(line)
    usual = {mark: counter.most_common(1)[0][0] for mark, counter in votes.items()}
    # Data rows may all hold a mark by chance, as in a column of notes; the header then does not.
    fewest = {mark: max(count - 1, 1) for mark, count in usual.items() if count}
    header = next((line for line in lines for mark in fewest if line.count(mark) >= fewest[mark]), "")
    for mark in "\t;|":
        if usual[mark] and mark in header and 3 * (usual[mark] + 1) > usual[","]:
            return mark
    return "," if usual[","] else " "
