"""The phase file that ph2dt reads for hypoDD (Waldhauser 2001, USGS Open-File Report 01-113)."""

from nodes.formats.readings import Readings, weight
from nodes.formats.times import moment
from nodes.formats.writing import fixed
from pipeline.earth.frame import Frame
from pipeline.records import NS_PER_S, Event

LONGEST_CODE = 7
_ROUNDING_KM, _ROUNDING_S = 0.0111 / 12**0.5, 0.001 / 12**0.5  # standard deviations, in the files that ph2dt writes
_LEAST_WEIGHT = 0.001


def hypodd_lines(event: Event, number: int, readings: Readings, frame: Frame) -> str:
    """The header, and a line for each pick that was used. ph2dt would pair the others at half weight."""
    origin, magnitude = event.origin, event.size.magnitude if event.size else None
    size = fixed(magnitude.value if magnitude else None, 3)
    if not size:
        readings.note(event, "has 0 for a magnitude that is unknown")
    if origin.horizontal_error_km < _ROUNDING_KM or origin.rms_s < _ROUNDING_S:
        readings.note(event, "gets every digit, but its ph2dt rounds to 0.0001° and 1 ms, too coarse for these events")
    if abs(origin.longitude - frame.longitude) > 180:
        readings.note(event, "takes events on the two sides of longitude 180 to be far apart")
    place = (fixed(origin.latitude, 9), fixed(origin.longitude, 9), fixed(origin.depth_km, 7))
    errors = (fixed(each, 7) or "0" for each in (origin.horizontal_error_km, origin.depth_error_km, origin.rms_s))
    lines = [f"# {moment(origin.time_ns):%Y %m %d %H %M %S.%f} {' '.join((*place, size or '0', *errors))} {number}\n"]
    for label, phases in readings.of(event).items():
        for phase, arrival in phases.items():
            if weight(arrival) > 0:
                travel_s = (arrival.pick.time_ns - origin.time_ns) / NS_PER_S
                lines.append(f"{label:7} {travel_s:10.6f} {max(weight(arrival), _LEAST_WEIGHT):.3f} {phase}\n")
    return "".join(lines)
