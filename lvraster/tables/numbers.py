"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lvraster.errors import LVRasterError, require_choice, warn

_MISSING = {"", "na", "n/a", "nan", "null", "none", "nd", "n.d.", "-", "--", "–", "—", ".", "?", "<na>"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf", re.I | re.ASCII)
_OTHER_MARK = {".": ",", ",": "."}


def is_missing(cell: str) -> bool:
    """Excel's error values, such as #N/A and #DIV/0!, count as missing."""
    text = cell.strip().lower()
    return text in _MISSING or bool(re.fullmatch(r"#(n/?[av]|[a-z/0]+[!?])", text))


@dataclass(frozen=True)
class NumberStyle:
    """A table's decimal mark. `stated` means that the user gave it, which settles cells such as 1,234."""

    decimal: str = "."
    stated: bool = False

    @classmethod
    def of(cls, cells: Iterable[str], stated: str | None) -> "NumberStyle":
        """Go by the cells that can be read in only one way."""
        if stated is not None:
            require_choice("The decimal mark", stated, ".,")
            return cls(stated, True)
        lead = 0
        for cell in cells:
            text = _bare(cell)
            lead += (_read(text, ",") is not None) - (_read(text, ".") is not None)
        return cls("," if lead > 0 else ".")

    def parse(self, cell: str) -> float:
        """NaN for a missing value; an error for text, and for a number that could be either of two."""
        if is_missing(cell):
            return math.nan
        text = _bare(cell)
        own, other = _read(text, self.decimal), _read(text, _OTHER_MARK[self.decimal])
        if own is not None and other not in (None, own) and self.decimal not in text and not self.stated:
            raise LVRasterError(f"{cell!r} could be {own:g} or {other:g}. Name the decimal mark with --decimal")
        value = own if own is not None else None if self.stated else other
        if value is None:
            raise LVRasterError(f"{cell!r:.40} is not a number. Make it a plain one, or empty the cell")
        return value

    def number_or_nan(self, cell: str) -> float:
        try:
            return self.parse(cell)
        except LVRasterError:
            return math.nan

    def parse_all(self, cells: list[str]) -> np.ndarray:
        joined = "\0".join(cells)
        if _OTHER_MARK[self.decimal] not in joined and "_" not in joined:
            try:
                return np.array(joined.replace(",", ".").split("\0"), dtype=float)
            except ValueError:
                pass
        return np.array([self.parse(cell) for cell in cells])

    def normalised(self, name: str, cells: list[str]) -> list[str]:
        """A column of numbers with decimal points and no thousands marks. Digits stay, as they may be labels."""
        if not any("," in cell or (self.decimal == "," and "." in cell) for cell in cells):
            return cells
        texts = ["" if is_missing(cell) else _bare(cell) for cell in cells]
        if any(text and _read(text, self.decimal) is None for text in texts):
            return cells
        if not self.stated and not any(self.decimal in text for text in texts):
            if self.decimal == ",":
                warn(f"The points in column {name!r} are read as decimal. If they mark thousands, pass --decimal ,")
            return cells
        plain = (text.replace(_OTHER_MARK[self.decimal], "").replace(",", ".") for text in texts)
        return [f"{text}%" if "%" in cell else text for text, cell in zip(plain, cells, strict=True)]


def without_percent(values: np.ndarray, signed: np.ndarray, where: str, *, usually: float) -> np.ndarray:
    """33.6% may stand for 33.6 or for 0.336. The cells without a sign decide, if there are any."""
    sizes = [
        np.abs(part[np.isfinite(part) & (part != 0) & (part > -999)]) for part in (values[signed], values[~signed])
    ]
    if not sizes[0].size:
        return values
    factor = usually if not sizes[1].size else 0.01 if np.median(sizes[0]) > 10 * np.median(sizes[1]) else 1
    warn(f"In {where}, a cell such as {sizes[0][0]:g}% is read as {sizes[0][0] * factor:g}.")
    return np.where(signed, values * factor, values)


def _bare(cell: str) -> str:
    """A number's text with a plain minus, less a percent sign and marks that group thousands or force text."""
    text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").removesuffix("%").rstrip()
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", text).replace("−", "-")


def _read(text: str, decimal: str) -> float | None:
    thousands = _OTHER_MARK[decimal]
    if thousands in text:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{thousands}\d{{3}})+(\{decimal}\d*)?", text):
            return None
        text = text.replace(thousands, "")
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None
