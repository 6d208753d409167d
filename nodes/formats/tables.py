"""The one place where a table file becomes cells."""

import logging
import math
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from msgspec import Struct

from nodes.formats.columns import is_unit, known, name_columns, unit_scale
from nodes.formats.dates import UnclearTime, proves_day_first, spelled_time_ns
from nodes.formats.layout import COMMENT, NUMERIC, Layout, looks_like_data
from nodes.formats.numerals import EITHER, HEMISPHERES, MISSING, decimal_mark, parse_angle, parse_number, plain
from nodes.formats.times import parse_time_ns
from nodes.listing import listing
from pipeline.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")

_RULE = re.compile(r"```\w*|[-=:+]*")
_FAILED_FORMULA = re.compile(r"#(?:N/A|[A-Z/0]+[!?])")
_WITH_UNIT = re.compile(r"(.*\d) ?([a-zA-Z°%][a-zA-Z/]*)")
_ZONED = re.compile(r"(?:Z|UTC|GMT|:[\d.,]{2,12} ?[+-][\d:]{1,5})$", re.IGNORECASE)
_CLOCK = ("hour", "minute", "second")
_SHOWN = 60


class Row(Struct, frozen=True, gc=False):
    """Cells are text until asked for as something else, so that codes such as NA, 00 and 1E3 survive."""

    path: Path
    line: int
    cells: Mapping[str, str]
    table: "Table | None" = None
    """Knows the units, and settles what one cell leaves open."""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def text(self, column: str) -> str:
        """Empty for an empty cell or an absent column."""
        return self.cells.get(column, "")

    def required_text(self, column: str) -> str:
        if text := self.cells.get(column):
            return text
        raise self.error(f"{column} is empty")

    def number(self, column: str, low: float = -math.inf, high: float = math.inf) -> float | None:
        """In the unit that `column` names. None where unknown: an empty cell, or a word such as NaN."""
        text = self.cells.get(column)
        if not text or text.lower() in MISSING:
            return None
        try:
            value = float(text) if self.table is None or column not in self.table.large else self._spelled(column)
        except ValueError:
            value = self._spelled(column)
        if not math.isfinite(value) or "_" in text:
            raise self.error(f"{column} is {text[:_SHOWN]!r}, which is not a number")
        if self.table is not None and column in self.table.scales:
            value = float(f"{value * self.table.scales[column]:.15g}")  # 1.1 km is 1100 m to the last digit
            text = f"{value:g} (from {text})"
        if not low <= value <= high or math.isinf(value):
            bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise self.error(f"{column} is {text}, but must be {bounds}")
        return value

    def _spelled(self, column: str) -> float:
        """In the unit of the header; NaN for what is no number."""
        text, table = plain(self.cells[column]), self.table
        if len(text) > _SHOWN:
            return math.nan
        scale = table.scales.get(column, 1.0) if table else 1.0
        if (match := _WITH_UNIT.fullmatch(text)) and unit_scale(column, match[2]) == scale:
            text = match[1]
        if table and column in table.large and EITHER.fullmatch(text) and not table.is_decimal(text[-4], self, column):
            text = text.replace(text[-4], "")
        try:
            return parse_number(text)
        except ValueError:
            try:
                return parse_angle(text, HEMISPHERES[column])
            except (KeyError, ValueError):
                return math.nan

    def required_number(self, column: str) -> float:
        value = self.number(column)
        if value is None:
            raise self.error(f"{column} has no value")
        return value

    def time_ns(self, column: str) -> int:
        text = self.required_text(column)
        if (zone := self.cells.get("time_zone")) and not _ZONED.search(text):
            text = f"{text} {zone}"
        try:
            return parse_time_ns(text)
        except ValueError:
            pass
        try:
            return spelled_time_ns(text, lambda: self.table.day_first(column) if self.table else proves_day_first(text))
        except UnclearTime as fault:
            raise self.error(f"{column} is {text[:_SHOWN]!r}, {fault}") from None

    def choice(self, column: str, meanings: Mapping[str, T], expected: str) -> T:
        """What the cell means, in any letter case."""
        text = self.text(column)
        if (word := text.lower()) not in meanings and (word := plain(word)) not in meanings:
            if word not in MISSING or "" not in meanings:
                raise self.error(f"{column} is {text[:_SHOWN]!r}, but must be {expected}")
            word = ""
        return meanings[word]


class Table:
    """Columns under our own names, whatever the header calls them, and the rows."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._layout = Layout(path)
        header = self._layout.header
        self._where = f"{path}, line {header.line}"
        try:
            columns = name_columns([header.cells[0].lstrip("#%/ "), *header.cells[1:]], self._where)
        except ValueError as fault:
            raise InputError(f"{self._where}: {fault}") from None
        self._names = [column.name for column in columns]
        scales = {column.name: column.scale for column in columns if column.scale}
        self._units_line = self._read_units(scales)
        self.scales = {name: scale for name, scale in scales.items() if scale != 1}
        """From the file's units to ours, where they differ."""
        self.large = {name for name in self._names if name.endswith("_m") or name == "gain"} - set(self.scales)
        """The columns whose values may well run into thousands."""
        self.large |= {name for name, scale in self.scales.items() if scale < 1}
        self.columns = list(self._names)
        self._split_time = self.has("date") or self.has("year", "month", "day")
        if self._split_time and not self.has("time"):
            self.columns.append("time")
        self._day_first: dict[str, bool | None] = {}
        self._guessed = False

    def has(self, *columns: str) -> bool:
        return all(name in self.columns for name in columns)

    def require(self, *columns: str) -> None:
        if missing := [name for name in columns if name not in self.columns]:
            found = ", ".join(self._layout.header.cells)[:200]
            raise InputError(f"{self._where}: no column {', '.join(missing)}; the header has {found!r}")

    def __iter__(self) -> Iterator[Row]:
        titles = (row for row in self._layout.titles if not row.cells[0].startswith(COMMENT))
        skipped = [row.line for row in titles if looks_like_data(row.cells, len(self._names))]
        yield from self._rows(skipped)
        if skipped:
            lines = listing(map(str, skipped))
            log.warning("%s: left out the rows above the header or marked as comments, on line %s", self.path, lines)

    def _rows(self, skipped: list[int]) -> Iterator[Row]:
        path, names, header = self.path, self._names, self._layout.header.cells
        width, units_line, split_time = len(names), self._units_line, self._split_time
        # GaMMA and PyOcto number the picks of no event -1.
        indexed = "event_id" in names and bool(re.search("index|idx", header[names.index("event_id")], re.IGNORECASE))
        for line, cells in self._layout.rows():
            if cells == header or line == units_line:  # files that were joined repeat their header
                continue
            if not cells[0][:1].isalnum() and self._is_remark(cells):
                if len(cells) == width and looks_like_data(cells, width):
                    skipped.append(line)
                continue
            named = dict(zip(names, cells, strict=False))
            if split_time:
                named["time"] = _joined_time(named)
            if indexed and named.get("event_id") in ("-1", "-1.0"):
                named["event_id"] = ""
            row = Row(path, line, named, self)
            if len(cells) > width and any(cells[width:]):
                raise row.error(f"{len(cells)} cells under a header of {width}; is there a stray or a decimal comma?")
            yield row

    def _is_remark(self, cells: list[str]) -> bool:
        if cells[0].startswith(COMMENT) and not _FAILED_FORMULA.fullmatch(cells[0]):
            free = self._names[0] == "event_id" or not known(self._names[0])  # an id may begin with anything
            return not (free and len(cells) == len(self._names) and any(cells[1:]) and cells[0][1:2] != " ")
        return all(map(_RULE.fullmatch, cells)) and len(self._names) > 1

    def _read_units(self, scales: dict[str, float]) -> int:
        """Takes in a row of units below the header, and gives its line; 0 if there is none."""
        line, cells = next(self._layout.rows(), (0, []))
        pairs = [(name, cell) for name, cell in zip(self._names, cells, strict=False) if cell.lower() not in MISSING]
        measured = [(name, cell) for name, cell in pairs if name.endswith(("_m", "_km", "_s", "_deg", "itude"))]
        timed = any(name == "time" and re.match(r"\W*(?:UTC|GMT|ISO|YYYY)", cell.upper()) for name, cell in pairs)
        if any(map(NUMERIC.match, cells)) or not (timed or any(is_unit(cell) for _, cell in measured)):
            return 0
        for name, cell in measured:
            scale = unit_scale(name, cell)
            if scale is None and name in scales and name.endswith(f"_{cell.strip('()[]')}"):  # the name's own ending
                continue
            if scale is None or scales.setdefault(name, scale) != scale:
                raise InputError(f"{self.path}, line {line}: the unit {cell[:_SHOWN]!r} does not fit the column {name}")
        return line

    def day_first(self, column: str) -> bool | None:
        """None where the dates prove neither order, or both."""
        if column not in self._day_first:
            proofs = {proves_day_first(row.text(column)) for row in self._rows([])} - {None}
            self._day_first[column] = proofs.pop() if len(proofs) == 1 else None
        return self._day_first[column]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those that the file's numbers prove. A latitude of 64,125 does, since it cannot be in thousands."""
        small = [name for name in self._names if name.endswith(("itude", "_s", "_km")) and name not in self.large]
        marks = set()
        for row in self._rows([]):
            for name in (*small, *self.large):
                text = plain(row.text(name)[:_SHOWN])
                marks.add(text[-4] if name in small and EITHER.fullmatch(text) else decimal_mark(text))
        return marks - {""}

    def is_decimal(self, mark: str, row: Row, column: str) -> bool:
        """Whether the mark in a number like 1,234 is the decimal one."""
        marks, text = self._decimal_marks, row.text(column)
        if len(marks) == 1:
            return mark in marks
        if marks or mark == ",":
            whole = text.replace(mark, "")
            raise row.error(
                f"{column} is {text}, which may be in thousands; write {whole} or {text.replace(',', '.')}0"
            )
        if self._layout.header.separator == ";" and not self._guessed:
            log.warning(
                "%s, line %d: the point in %s is taken as decimal, not for thousands", self.path, row.line, text
            )
            self._guessed = True
        return True


def _joined_time(cells: Mapping[str, str]) -> str:
    """One time from the columns that it is spread over."""
    clock = cells.get("time")
    if clock is None:
        if "hour" not in cells:
            return cells.get("date", "")
        clock = ":".join(filter(None, (cells.get(name) for name in _CLOCK)))
    if not re.match(r"\d\d?:|\d{6}(?:[.,]|$)", clock):  # empty, or whole already
        return clock
    day = cells.get("date") or "-".join(cells.get(name, "") for name in ("year", "month", "day"))
    return f"{day.removesuffix(' 00:00:00')} {clock}"
