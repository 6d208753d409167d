"""What a command shows: progress, a line for each event, and a closing summary."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.figures import rounded

if TYPE_CHECKING:
    from pipeline.records import Event
    from pipeline.statistics.records import Statistics

_PLAIN_PROGRESS_EVERY_S = 10.0


def say(line: str) -> None:
    """Print at once. A reader that has gone away, as after `| head`, does not stop the work."""
    try:
        print(line, flush=True)
    except BrokenPipeError:
        sys.stdout = Path("/dev/null").open("w")  # noqa: SIM115


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def clock(time_ns: int) -> str:
    """A data time to the millisecond."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time_ns // 1_000_000)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@contextmanager
def progress(label: str, total: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with how much of `total` is done.

    A terminal gets a bar that goes away at the end; anything else gets a plain line now and then.
    """
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        last_s = time.monotonic()

        def plain(done: float) -> None:
            nonlocal last_s
            if total and time.monotonic() - last_s >= _PLAIN_PROGRESS_EVERY_S:
                last_s = time.monotonic()
                say(f"{label}: {done / total:.0%}")

        yield plain
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(soft_wrap=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


def event_line(event: "Event", local: bool = False) -> str:
    """One event in a line; in metres where the stations are in a `local` frame."""
    origin = event.origin
    if local:
        place = f"x {origin.x_km * 1e3:8.2f}  y {origin.y_km * 1e3:8.2f}  z {-origin.depth_km * 1e3:8.2f} m"
    else:
        place = f"{origin.latitude:9.5f} {origin.longitude:10.5f}  depth {origin.depth_km:6.3f} km"
    quality = f"{len(origin.arrivals):3d} picks  rms {origin.rms_s * 1e3:5.3g} ms  grade {origin.grade}"
    magnitude = event.size.magnitude if event.size else None
    size = f"{magnitude.kind} {magnitude.value:z5.2f}" if magnitude and magnitude.value is not None else ""
    return f"{clock(origin.time_ns)}  {place}  {size:8}  {quality}"


def statistics_lines(statistics: "Statistics") -> Iterator[str]:
    """The headline figures, and the stations that are probably reversed."""
    rate, ratio = statistics.events_per_hour, statistics.vp_vs
    parts = [] if rate.value is None else [f"{rounded(rate.value)} events an hour"]
    parts.append("too few events for Vp/Vs" if ratio.value is None else f"Vp/Vs {ratio.value:.3f} ± {ratio.error:.3f}")
    if found := next((each for each in statistics.recurrences if each.b.value is not None), None):
        b, positive = found.b, found.b_positive
        basis = f"{counted(b.count, 'event')} of {found.kind} {found.completeness.value:z.2f} or more"
        parts.append(f"b {b.value:.2f} ± {b.error:.2f} from {basis}")
        if positive.value is not None:
            parts.append(f"b-positive {positive.value:.2f} ± {positive.error:.2f}")
    else:
        parts.append(f"no b-value ({statistics.recurrences[0].b.reason})")
    yield f"Statistics: {'; '.join(parts)}"
    yield from map(str, statistics.reversals)


def closing_summary(events: int, folder: Path) -> str:
    """For a folder whose result files are written."""
    from nodes.store.catalog import STORE_NAME, Store

    with closing(Store(folder / STORE_NAME)) as store:
        lines = list(statistics_lines(statistics)) if events and (statistics := store.statistics) else []
    with (folder / "disturbances.csv").open("rb") as file:
        rows = sum(1 for _ in file) - 1
    others = f"; disturbances.csv lists {counted(rows, 'other signal')}" if rows > 0 else ""
    files = "events.csv, picks.csv, catalog.xml, catalog.sqlite and more"
    return "\n".join([*lines, f"{counted(events, 'event')}. Results are in {folder}: {files}{others}"])
