"""One event in the JSON API, under the names of the result files. Fields may be added, and none changed."""

from msgspec.structs import asdict

from nodes.formats.picks import polarity
from nodes.formats.times import format_time
from nodes.store.catalog import Store
from pipeline.records import Arrival, Event

_OF_THE_ORIGIN = (
    *("latitude", "longitude", "depth_km", "rms_s", "grade", "time_error_s", "horizontal_error_km", "depth_error_km"),
    *("depth_resolved", "gap_deg", "secondary_gap_deg", "nearest_km"),
)


def describe(store: Store, event: Event) -> dict[str, object]:
    """What the list of events gives, and its errors, arrivals and history."""
    origin, size = event.origin, event.size
    history = [
        {"revision": each.revision, "author": each.author, "time": format_time(each.stored_ns), "summary": each.summary}
        for each in store.history(event.id)
    ]
    return {
        "event_id": event.id,
        "revision": event.revision,
        "status": event.status,
        "reviewed": event.reviewed,
        "label": event.label,
        "note": event.note,
        "time": format_time(origin.time_ns),
        "updated": next(each["time"] for each in history if each["revision"] == event.revision),
        **{name: getattr(origin, name) for name in _OF_THE_ORIGIN},
        **in_metres(origin.x_km, origin.y_km, origin.depth_km),
        "magnitude": size.magnitude.value if size and size.magnitude else None,
        "magnitude_type": size.preferred if size else None,
        **dict.fromkeys(("ml", "md", "mw")),
        **{each.kind.lower(): each.value for each in (size.magnitudes if size else ())},
        "probability": event.probability,
        "picks": len(origin.arrivals),
        "arrivals": [_arrival(each) for each in origin.arrivals],
        "history": history,
    }


def in_metres(x_km: float, y_km: float, depth_km: float) -> dict[str, float]:
    return {"x_m": 1000 * x_km, "y_m": 1000 * y_km, "z_m": 0.0 - 1000 * depth_km}  # never -0.0


def _arrival(arrival: Arrival) -> dict[str, object]:
    pick = arrival.pick
    return {
        **asdict(pick.channel),
        "phase": pick.phase,
        "time": format_time(pick.time_ns),
        "polarity": polarity(pick),
        "sigma_s": pick.sigma_s,
        "residual_s": arrival.residual_s,
        "arrival_weight": arrival.weight,
        "distance_km": arrival.distance_km,
        "azimuth_deg": arrival.azimuth_deg,
        "takeoff_deg": arrival.takeoff_deg,
    }
