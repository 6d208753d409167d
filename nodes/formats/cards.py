"""Lines whose fields have fixed columns, as FORTRAN programs read them."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path

from nodes.formats.pick_file import PickFile
from nodes.formats.text import read_utf8
from nodes.formats.times import midnight_ns
from pipeline.errors import InputError

MOST_BYTES = 2_000_000_000  # 25 million cards
LONGEST_LINE = 1000  # a card has 80 columns
MOTIONS = {**dict.fromkeys("UC+", 1.0), **dict.fromkeys("D-", -1.0)}
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)", re.ASCII)
_YEARS = range(1700, 2200)  # within what a time in nanoseconds holds
_FIRST_SHORT_YEAR = 69  # POSIX: two digits stand for 1969 to 2068


class Card:
    """Columns count from 1 and include the last, as in the manuals."""

    def __init__(self, found: PickFile, path: Path, number: int, line: str) -> None:
        self._found, self._path, self._number, self.line = found, path, number, line

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, line {self._number}: {cause}")

    def note(self, what: str) -> None:
        own = self._path == self._found.path
        self._found.note(f"{what}, on line", self._number if own else f"{self._number} of {self._path.name}")

    def refuse_tabs(self) -> None:
        if "\t" in self.line:
            raise self.error("a tab hides which columns the fields are in; use spaces")

    def text(self, first: int, last: int = 0) -> str:
        return self.line[first - 1 : last or first].strip()

    def number(self, name: str, first: int, last: int, decimals: int = 0) -> float:
        """Blank is 0. Without a point, the last `decimals` columns are the fraction."""
        text = self.text(first, last)
        if not text:
            return 0.0
        # Old compilers take blanks after a digit for zeros, and new ones skip them.
        if "." not in text and not self.text(last) and _NUMBER.fullmatch(text):
            blanks = last - first + 1 - len(self.line[first - 1 : last].rstrip())
            if blanks > decimals > 0:
                raise self.error(f"{name} in columns {first}-{last} is {text!r}, whose size is unclear without a point")
            self.note(f"took blanks after a number {'for its decimals' if decimals else 'to mean nothing'}")
            text += "0" * min(blanks, decimals)
        if not _NUMBER.fullmatch(text):
            raise self.error(f"{name} in columns {first}-{last} is {self.text(first, last)!r}, which is not a number")
        return float(text) / (1 if "." in text else 10.0**decimals)

    def whole(self, name: str, first: int, last: int, most: int) -> int:
        value = self.number(name, first, last)
        if not (value.is_integer() and 0 <= value <= most):
            place = f"column {first}" if first == last else f"columns {first}-{last}"
            raise self.error(f"{name} in {place} is {value:g}, but must be a whole number from 0 to {most}")
        return int(value)

    def day_ns(self, year: int, month: int, day: int) -> int:
        if year < 100:
            year += 1900 if year >= _FIRST_SHORT_YEAR else 2000
        if year in _YEARS:
            with suppress(ValueError):
                return midnight_ns(date(year, month, day))
        raise self.error(f"year {year}, month {month}, day {day} is no date of an earthquake record")


def read_cards(path: Path, found: PickFile) -> Iterator[Card]:
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(read_utf8(path, MOST_BYTES)), "utf-8"), 1):
        card = Card(found, path, number, line.rstrip())
        if len(card.line) > LONGEST_LINE:
            raise card.error(f"the line has {len(card.line)} characters, over the limit of {LONGEST_LINE}")
        yield card


def class_weight(code: int) -> float:
    """Of the quality classes 0 (best) to 4 (unused). A higher one marks a clock that cannot be trusted."""
    return max(1 - code / 4, 0.0)
