"""QuakeML 1.2, written as text event by event, since building it as objects takes far more time and memory."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nodes.formats.picks import polarity
from nodes.formats.quakeml_elements import comment, element, escaped, quantity, tag, waveform_id
from nodes.formats.quakeml_sizes import size_xml
from nodes.formats.times import format_time
from nodes.formats.writing import fixed, replacing, significant
from pipeline.earth.frame import KM_PER_DEGREE
from pipeline.records import Arrival, Ellipsoid, Event, Label, Origin, Pick

_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">
<eventParameters publicID="smi:local/asp/catalog">
"""
_FOOT = "</eventParameters>\n</q:quakeml>\n"
_CONFIDENCE_PERCENT = "68"
_SIGMAS_IN_AXIS = 1.872  # the root of chi-squared at that confidence, with three degrees of freedom
_POLARITIES = {"U": "positive", "D": "negative", "": ""}
EVENT_TYPES: dict[Label, str] = {
    "local": "earthquake",
    "blast": "explosion",
    "distant": "other event",  # an earthquake, but not where its origin says
    "noise": "not existing",
}


@contextmanager
def writing_quakeml(path: Path, depth_fixed: bool = False) -> Iterator[Callable[[Event], None]]:
    """Gives a function that writes one event."""
    seen: Counter[str] = Counter()
    with replacing(path) as file:

        def write(event: Event) -> None:
            file.write(event_xml(event, _unique_name(event, seen), depth_fixed))

        file.write(_HEAD)
        yield write
        file.write(_FOOT)


def quakeml_text(events: Iterable[Event], depth_fixed: bool = False, arrivals: bool = True) -> Iterator[str]:
    """A whole document, an event at a time, for any stream. Without `arrivals`, no station's readings are in it."""
    seen: Counter[str] = Counter()
    yield _HEAD
    for event in events:
        yield event_xml(event, _unique_name(event, seen), depth_fixed, arrivals)
    yield _FOOT


def _unique_name(event: Event, seen: Counter[str]) -> str:
    name = safe_id(event.id)
    seen[name] += 1
    return name if name and seen[name] == 1 else f"{name}({seen[name]})"


def safe_id(text: str) -> str:
    """Fit for a resource id, and different for different texts: other characters become ~ and their bytes in hex."""
    return re.sub(r"[^A-Za-z0-9._-]", lambda match: "~" + match[0].encode(errors="replace").hex(), text)


def event_xml(event: Event, name: str, depth_fixed: bool = False, arrivals: bool = True) -> str:
    origin = event.origin
    listed = origin.arrivals if arrivals else ()
    withdrawn = event.status == "withdrawn"
    origin_id = f"smi:local/asp/origin/{name}"
    pick_ids = [f"smi:local/asp/pick/{name}/{number}" for number in range(1, len(listed) + 1)]
    figures = {"evidence": event.evidence, "false_per_day": event.false_per_day, "probability": event.probability}
    lines = [
        f'<event publicID="smi:local/asp/event/{name}">',
        tag("preferredOriginID", origin_id) + tag("type", "not existing" if withdrawn else EVENT_TYPES[event.label]),
        tag("description", tag("text", escaped(event.id)), tag("type", "earthquake name"))
        if name != event.id != ""
        else "",
        *(comment(f"{key}={significant(value)}") for key, value in figures.items() if value is not None),
        comment(f"label={event.label}") if event.label != "local" else "",
        comment(event.note, f"smi:local/asp/note/{name}"),
        f'<origin publicID="{origin_id}">',
        *_origin(origin, depth_fixed),
        _evaluation(event),
        *map(_arrival, listed, pick_ids),
        "</origin>",
        *map(_pick, (arrival.pick for arrival in listed), pick_ids),
        *(size_xml(event.size, name, origin_id, arrivals) if event.size else ()),
        "</event>\n",
    ]
    return "\n".join(filter(None, lines))


def _evaluation(event: Event) -> str:
    if event.status == "withdrawn" or event.label in ("noise", "distant"):
        status = "rejected"
    else:
        status = "reviewed" if event.reviewed else "preliminary" if event.status == "preliminary" else ""
    return tag("evaluationMode", "manual" if event.reviewed else "automatic") + tag("evaluationStatus", status)


def _origin(origin: Origin, depth_fixed: bool) -> Iterator[str]:
    north_km, east_km = _sigmas_km(origin.ellipsoid)
    parallel_km = KM_PER_DEGREE * math.cos(math.radians(origin.latitude))
    yield quantity("time", format_time(origin.time_ns), origin.time_error_s)
    yield quantity("latitude", fixed(origin.latitude, 9), north_km / KM_PER_DEGREE)
    yield quantity("longitude", fixed(origin.longitude, 9), min(east_km / parallel_km, 180))
    yield quantity("depth", fixed(origin.depth_km * 1000, 4), None if depth_fixed else origin.depth_error_km * 1000)
    yield tag(
        "depthType", "operator assigned" if depth_fixed else "from location" if origin.depth_resolved else "other"
    )
    yield tag("type", "hypocenter")
    yield _quality(origin)
    ellipsoid = "" if depth_fixed else _ellipsoid(origin.ellipsoid)
    yield tag(
        "originUncertainty",
        tag("horizontalUncertainty", significant(origin.horizontal_error_km * 1000)),
        ellipsoid,
        tag("preferredDescription", "confidence ellipsoid" if ellipsoid else ""),
        tag("confidenceLevel", _CONFIDENCE_PERCENT if ellipsoid else ""),
    )
    yield comment(f"grade={origin.grade}")


def _quality(origin: Origin) -> str:
    used = [arrival for arrival in origin.arrivals if arrival.weight > 0]
    stations = [
        {(each.pick.channel.network, each.pick.channel.station) for each in some} for some in (origin.arrivals, used)
    ]
    return tag(
        "quality",
        tag("associatedPhaseCount", str(len(origin.arrivals))),
        tag("usedPhaseCount", str(len(used))),
        tag("associatedStationCount", str(len(stations[0]))),
        tag("usedStationCount", str(len(stations[1]))),
        tag("standardError", significant(origin.rms_s)),
        tag("azimuthalGap", fixed(origin.gap_deg, 1)),
        tag("secondaryAzimuthalGap", fixed(origin.secondary_gap_deg, 1)),
        tag("minimumDistance", _degrees(origin.nearest_km)),
        tag("maximumDistance", _degrees(max((arrival.distance_km for arrival in used), default=math.nan))),
    )


def _axes(ellipsoid: Ellipsoid) -> list[tuple[float, float, float]]:
    """Unit vectors: north, east, down."""
    angles = zip(map(math.radians, ellipsoid.azimuths_deg), map(math.radians, ellipsoid.plunges_deg), strict=True)
    return [(math.cos(p) * math.cos(a), math.cos(p) * math.sin(a), math.sin(p)) for a, p in angles]


def _sigmas_km(ellipsoid: Ellipsoid) -> tuple[float, float]:
    """Standard deviations to the north and east."""
    axes = [(km / _SIGMAS_IN_AXIS, axis) for km, axis in zip(ellipsoid.semi_axes_km, _axes(ellipsoid), strict=True)]
    return math.hypot(*(km * axis[0] for km, axis in axes)), math.hypot(*(km * axis[1] for km, axis in axes))


def _ellipsoid(ellipsoid: Ellipsoid) -> str:
    if not all(map(math.isfinite, (*ellipsoid.semi_axes_km, *ellipsoid.azimuths_deg, *ellipsoid.plunges_deg))):
        return ""
    # Tait-Bryan angles. The last turns the minor axis about the major, from horizontal.
    azimuth, plunge = math.radians(ellipsoid.azimuths_deg[0]), math.radians(ellipsoid.plunges_deg[0])
    north, east, down = _axes(ellipsoid)[2]
    across = east * math.cos(azimuth) - north * math.sin(azimuth)
    below = down * math.cos(plunge) - (north * math.cos(azimuth) + east * math.sin(azimuth)) * math.sin(plunge)
    major, intermediate, minor = (significant(km * 1000) for km in ellipsoid.semi_axes_km)
    return tag(
        "confidenceEllipsoid",
        tag("semiMajorAxisLength", major),
        tag("semiMinorAxisLength", minor),
        tag("semiIntermediateAxisLength", intermediate),
        tag("majorAxisPlunge", fixed(ellipsoid.plunges_deg[0], 1)),
        tag("majorAxisAzimuth", fixed(ellipsoid.azimuths_deg[0], 1)),
        tag("majorAxisRotation", fixed(round(math.degrees(math.atan2(below, across)), 1) % 180, 1)),
    )


def _arrival(arrival: Arrival, pick_id: str) -> str:
    return "".join(
        (
            f'<arrival publicID="{pick_id.replace("/pick/", "/arrival/", 1)}">',
            tag("pickID", pick_id),
            tag("phase", arrival.pick.phase),
            tag("azimuth", fixed(arrival.azimuth_deg, 1)),
            tag("distance", _degrees(arrival.distance_km)),
            quantity("takeoffAngle", fixed(arrival.takeoff_deg, 1)),
            tag("timeResidual", fixed(arrival.residual_s, 7)),
            tag("timeWeight", significant(arrival.weight)),
            "</arrival>",
        )
    )


def _pick(pick: Pick, pick_id: str) -> str:
    return element(
        "pick",
        pick_id,
        quantity("time", format_time(pick.time_ns), pick.sigma_s),
        waveform_id(pick.channel),
        tag("phaseHint", pick.phase),
        tag("polarity", _POLARITIES[polarity(pick)]),
    )


def _degrees(km: float) -> str:
    return significant(km / KM_PER_DEGREE, 6)
