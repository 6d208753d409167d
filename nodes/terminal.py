"""What a command shows: lines, warnings, progress, and numbers as words."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TextIO
from unicodedata import category

_PLAIN_PROGRESS_EVERY_S = 10.0
_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6), (0, 7))  # syslog's


def say(line: str) -> None:
    """Print at once. Neither a reader that has gone away, as after `| head`, nor a full disk stops the work."""
    lines, prefix = map(printable, line.split("\n")), "<6>" if is_journal(sys.stdout) else ""
    try:
        _write(sys.stdout, "\n".join(prefix + each for each in lines))
    except BrokenPipeError:
        sys.stdout = Path("/dev/null").open("w")  # noqa: SIM115
    except OSError:
        pass


def tell(level: int, text: str) -> None:
    """Show a log record. The journal takes each line for a record, so there it is one line, with its priority."""
    # Looked up each time, because a progress bar swaps the streams to keep lines above itself.
    stream, lines = sys.stdout if level < logging.WARNING else sys.stderr, map(printable, text.split("\n"))
    with suppress(OSError):
        if is_journal(stream):
            priority = next(number for least, number in _PRIORITIES if level >= least)
            _write(stream, f"<{priority}>" + " | ".join(each.strip() for each in lines if each.strip(" ^~")))
        elif level < logging.WARNING:
            say(text)
        else:
            _write(stream, f"{logging.getLevelName(level).lower()}: " + "\n".join(lines))


def _write(stream: TextIO | None, text: str) -> None:
    print(text + "\n", end="", file=stream, flush=True)  # in one piece: other processes share the stream


def is_journal(stream: TextIO) -> bool:
    """systemd names the stream that it reads. The variable alone would mislead, as it outlives a redirection."""
    if named := os.environ.get("JOURNAL_STREAM"):
        with suppress(OSError, ValueError, AttributeError):
            status = os.fstat(stream.fileno())
            return named == f"{status.st_dev}:{status.st_ino}"
    return False


def printable(text: str) -> str:
    """Text from a file or another host, with whatever a terminal could act on spelled out."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() or category(each) == "Zs" else ascii(each)[1:-1] for each in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def span(seconds: float) -> str:
    """A length of time, roughly."""
    for unit, unit_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if abs(seconds) >= 2 * unit_s:
            return f"{seconds / unit_s:,.0f} {unit}"
    return f"{seconds:z.{int(abs(seconds) < 9.95)}f} s"


def size(size_bytes: float) -> str:
    unit, unit_bytes = ("GB", 1e9) if size_bytes >= 1e10 else ("MB", 1e6) if size_bytes >= 1e7 else ("kB", 1e3)
    return f"{size_bytes / unit_bytes:,.0f} {unit}"


def clock(time_ns: int) -> str:
    """A data time to the millisecond."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time_ns // 1_000_000)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@contextmanager
def progress(label: str, total: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with how much of `total` is done.

    A terminal gets a bar that goes away at the end; anything else gets a plain line now and then, and none twice.
    """
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        last_s, last = time.monotonic(), ""

        def plain(done: float) -> None:
            nonlocal last_s, last
            due = total and time.monotonic() - last_s >= _PLAIN_PROGRESS_EVERY_S
            if due and (line := f"{label}: {done / total:.0%}") != last:
                last_s, last = time.monotonic(), line
                say(line)

        yield plain
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(soft_wrap=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
