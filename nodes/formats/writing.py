"""The one place where figures become cells, and cells a table file."""

import csv
import errno
import math
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from nodes.formats.layout import FORMULA
from pipeline.errors import InputError

_NEGATIVE = re.compile(r"-\d+(?:\.\d*)?(?:e[+-]?\d+)?", re.ASCII)
_SUSPECT = re.compile(rf",(?:[\s'=+@]|(?=-)(?!{_NEGATIVE.pattern},))")  # a cell that may begin a formula


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write a text file so that a reader sees the old one or the whole new one, whatever happens."""
    draft = draft_of(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
        draft.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT) and error.filename is None:
            error.filename = str(path.parent)  # several files may be open, and any of them the one
        raise
    finally:
        draft.unlink(missing_ok=True)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.part")


def sweep_drafts(folder: Path, names: Iterable[str]) -> None:
    """Remove what a killed process has left of these. Only where no other process can be writing them."""
    for draft in (each for name in names for each in folder.glob(f".{name}.[0-9]*.part")):
        with suppress(OSError):
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


@contextmanager
def writing_table(path: Path, columns: Iterable[str]) -> Iterator[Callable[[Sequence[object]], object]]:
    """Gives a function that writes one row. None becomes an empty cell."""
    with replacing(path) as file:
        yield table_writer(file, columns)


def table_writer(file: TextIO, columns: Iterable[str]) -> Callable[[Sequence[object]], object]:
    """Writes the header, and gives a function that writes one row. No text becomes a formula in a spreadsheet."""
    plain = csv.writer(file, lineterminator="\n")
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)  # an older Python leaves a CR bare

    def write(row: Sequence[object]) -> None:
        if line := _plain_line(row):
            file.write(line)
            return
        cells, writer = list(row), plain
        for place, cell in enumerate(cells):
            if isinstance(cell, str) and cell:
                if not cell[0].isalnum() and FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell):
                    cells[place] = f"'{cell}"
                if "\r" in cell:
                    writer = quoted
        writer.writerow(cells)

    write(list(columns))
    return write


def _plain_line(row: Sequence[Any]) -> str:
    """Nearly every row is text that needs no quote or guard, which shows far sooner in the whole line."""
    try:
        line = ",".join(row)
    except TypeError:
        return ""
    quoted = line.count(",") >= len(row) or '"' in line or not (line and line.isprintable())
    return "" if quoted or _SUSPECT.search(f",{line},") else line + "\n"


def fixed(value: float | None, decimals: int) -> str:
    """A number without exponent or trailing zeros; empty where it is unknown."""
    if value is None or not math.isfinite(value):
        return ""
    text = "%.*f" % (decimals, value)  # noqa: UP031 - twice as fast as a nested format
    text = text.rstrip("0").rstrip(".") if decimals else text
    return "0" if text == "-0" else text


def significant(value: float | None, digits: int = 4) -> str:
    """For figures, such as errors, whose size follows the network's."""
    if value is None:
        return ""
    text = "%.*g" % (digits, value)  # noqa: UP031 - twice as fast as a nested format
    if "." in text and "+" not in text:
        return text
    return repr(float(text) + 0.0) if math.isfinite(value) else ""
