"""What a command says of a catalogue: a line for each event, and a closing summary."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from nodes.store.catalog import STORE_NAME, Store
from nodes.terminal import clock, counted
from pipeline.figures import rounded
from pipeline.records import Event
from pipeline.statistics.records import Statistics


def event_line(event: Event, local: bool = False) -> str:
    """One event in a line; in metres where the stations are in a `local` frame."""
    origin = event.origin
    if local:
        place = f"x {origin.x_km * 1e3:8.2f}  y {origin.y_km * 1e3:8.2f}  z {-origin.depth_km * 1e3:8.2f} m"
    else:
        place = f"{origin.latitude:9.5f} {origin.longitude:10.5f}  depth {origin.depth_km:6.3f} km"
    rms = f"{origin.rms_s * 1e3:5.3g} ms" if origin.rms_s < 0.9995 else f"{origin.rms_s:5.3g} s "
    quality = f"{len(origin.arrivals):3d} picks  rms {rms}  grade {origin.grade}"
    magnitude = event.size.magnitude if event.size else None
    size = f"{magnitude.kind} {magnitude.value:z5.2f}" if magnitude and magnitude.value is not None else ""
    return f"{clock(origin.time_ns)}  {place}  {size:8}  {quality}"


def _statistics_lines(statistics: Statistics) -> Iterator[str]:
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
        first = statistics.recurrences[0]
        parts.append(f"no b-value ({first.b.reason if first.completeness.count else 'no event has a magnitude'})")
    yield f"Statistics: {'; '.join(parts)}"
    yield from map(str, statistics.reversals)


def closing_summary(events: int, folder: Path) -> str:
    """For a folder whose result files are written."""
    with closing(Store(folder / STORE_NAME)) as store:
        lines = list(_statistics_lines(statistics)) if events and (statistics := store.statistics) else []
    with (folder / "disturbances.csv").open("rb") as file:
        rows = sum(1 for _ in file) - 1
    others = f"; disturbances.csv lists {counted(rows, 'other signal')}" if rows > 0 else ""
    files = "events.csv, picks.csv, catalog.xml, catalog.sqlite and more"
    return "\n".join([*lines, f"{counted(events, 'event')}. Results are in {folder}: {files}{others}"])
