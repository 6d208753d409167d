"""NonLinLoc observations, in the form that its LOCFILES statement calls NLLOC_OBS (Lomax et al. 2000)."""

import re

from nodes.formats.picks import polarity
from nodes.formats.quakeml import safe_id
from nodes.formats.readings import Readings
from nodes.formats.times import moment
from pipeline.records import Arrival, Event

LONGEST_CODE = 63
_LEAST_ERROR_S = 1e-6  # what the seconds are rounded to; an error of 0 would have an infinite weight
_UNKNOWN = f"{-1:9.2e}"


def nonlinloc_lines(event: Event, readings: Readings) -> str:
    """Its id in our QuakeML, a line for each pick, and the empty line that ends the event."""
    lines = [
        _line(label, arrival, event.origin.rms_s)
        for label, phases in readings.of(event).items()
        for arrival in phases.values()
    ]
    return f"PUBLIC_ID smi:local/asp/event/{safe_id(event.id)}\n{''.join(lines)}\n"


def _line(label: str, arrival: Arrival, rms_s: float) -> str:
    pick, at = arrival.pick, moment(arrival.pick.time_ns)
    component = pick.channel.channel if re.fullmatch(r"[A-Za-z0-9]{1,4}", pick.channel.channel) else "?"
    error_s = max(_LEAST_ERROR_S, (pick.sigma_s or rms_s) / (pick.weight or 1))
    return (
        f"{label:6} ?    {component:4} ? {pick.phase:6} {polarity(pick) or '?'} {at:%Y%m%d %H%M %S.%f} "
        f"GAU {error_s:9.2e} {_UNKNOWN} {_UNKNOWN} {_UNKNOWN} {int(arrival.weight > 0)}\n"
    )
