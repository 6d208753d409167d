"""The flags that choose events from a catalogue."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from nodes.formats.times import DAY_NS, parse_typed_ns
from pipeline.errors import InputError

if TYPE_CHECKING:
    from nodes.store.selection import Selection
    from pipeline.earth.frame import Frame


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of a run, which may still be going.")]
Day = Annotated[str | None, _flag("--day", "DATE", "One UTC day, as 2024-05-17.")]
Start = Annotated[str | None, _flag("--start", "TIME", "From this date or time, as 2024-05-17T08:30; UTC.")]
End = Annotated[str | None, _flag("--end", "TIME", "Up to but not at this one.")]
Box = Annotated[
    str | None,
    _flag("--box", "W,E,S,N", "Degrees; 179,-179,... crosses longitude 180. In a local frame, metres of x and y."),
]
Circle = Annotated[
    str | None, _flag("--circle", "LAT,LON,KM", "A centre and a radius. In a local frame, X,Y,RADIUS in metres.")
]
MinDepth = Annotated[float | None, _flag("--min-depth-km", "KM", "Below sea level.")]
MaxDepth = Annotated[float | None, _flag("--max-depth-km", "KM", "Below sea level.")]
MinMagnitude = Annotated[float | None, _flag("--min-magnitude", "M", "Events with no magnitude are left out.")]
MaxMagnitude = Annotated[float | None, _flag("--max-magnitude", "M", "Likewise.")]
Labels = Annotated[
    list[str] | None, _flag("--label", "LABEL", "local (the default), blast, distant, noise or all. May be repeated.")
]

_DATE = r"\d{4}-\d\d-\d\d"


def selection_from_flags(
    frame: "Frame",
    times: tuple[str | None, str | None, str | None],
    box: str | None,
    circle: str | None,
    depths_km: tuple[float | None, float | None],
    magnitudes: tuple[float | None, float | None],
    labels: Sequence[str] | None,
) -> "Selection":
    """`times` are the day, the start and the end."""
    from nodes.store.selection import Selection
    from pipeline.records import Label

    bounds: dict[str, Any] = {**_span(*times), **_box(box, frame.local), **_circle(circle, frame.local)}
    for name, (low, high) in (("depth_km", depths_km), ("magnitude", magnitudes)):
        flag = name.replace("_", "-")
        if any(each is not None and math.isnan(each) for each in (low, high)):
            raise InputError(f"--min-{flag} and --max-{flag} must be numbers")
        if low is not None and high is not None and low > high:
            raise InputError(f"--min-{flag} {low:g} is more than --max-{flag} {high:g}")
        bounds |= {f"min_{name}": low, f"max_{name}": high}
    wanted = [each.strip().lower() for given in labels or ["local"] for each in given.split(",")]
    for each in wanted:
        if each not in (*get_args(Label), "all"):
            raise InputError(f"--label {each}: must be {', '.join(get_args(Label))} or all")
    bounds["labels"] = None if "all" in wanted else tuple(wanted)
    return Selection(**bounds)


def _span(day: str | None, start: str | None, end: str | None) -> dict[str, int | None]:
    if day is not None:
        if start is not None or end is not None:
            raise InputError("--day takes the place of --start and --end; give one or the other")
        if not re.fullmatch(_DATE, day):
            raise InputError(f"--day {day}: not a date like 2024-05-17")
        return {"start_ns": _time_ns("--day", day), "end_ns": _time_ns("--day", day) + DAY_NS - 1}
    start_ns = None if start is None else _time_ns("--start", start)
    end_ns = None if end is None else _time_ns("--end", end) - 1
    if start_ns is not None and end_ns is not None and start_ns > end_ns:
        raise InputError(f"--start {start} is not before --end {end}; for one whole day, use --day")
    return {"start_ns": start_ns, "end_ns": end_ns}


def _time_ns(flag: str, text: str) -> int:
    try:
        return parse_typed_ns(text)
    except ValueError:
        raise InputError(f"{flag} {text}: not a date or time like 2024-05-17 or 2024-05-17T08:30:12") from None


def _numbers(flag: str, text: str, names: str) -> list[float]:
    try:
        numbers = [float(each) for each in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(names.split(",")) or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag} {text}: needs the numbers {names}, with commas between")
    return numbers


def _box(text: str | None, local: bool) -> dict[str, float]:
    if text is None:
        return {}
    west, east, south, north = _numbers("--box", text, "WEST,EAST,SOUTH,NORTH")
    if local:
        if west > east or south > north:
            raise InputError(f"--box {text}: in a local frame, needs the least and greatest x, then y, in metres")
        return {"min_x_km": west / 1e3, "max_x_km": east / 1e3, "min_y_km": south / 1e3, "max_y_km": north / 1e3}
    if not (-90 <= south <= north <= 90 and -180 <= min(west, east) <= max(west, east) <= 360):
        raise InputError(f"--box {text}: needs WEST,EAST from -180 to 360, then SOUTH,NORTH rising from -90 to 90")
    return {"min_longitude": west, "max_longitude": east, "min_latitude": south, "max_latitude": north}


def _circle(text: str | None, local: bool) -> dict[str, object]:
    from pipeline.earth.frame import KM_PER_DEGREE

    if text is None:
        return {}
    first, second, radius = _numbers("--circle", text, "X,Y,RADIUS" if local else "LAT,LON,KM")
    if radius < 0:
        raise InputError(f"--circle {text}: the radius is negative")
    if local:
        return {"circle_km": (first / 1e3, second / 1e3, radius / 1e3)}
    if abs(first) > 90 or not -180 <= second <= 360:
        raise InputError(f"--circle {text}: needs a latitude from -90 to 90, then a longitude from -180 to 360")
    return {"latitude": first, "longitude": second, "max_radius_deg": radius / KM_PER_DEGREE}
