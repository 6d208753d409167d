"""One magnitude from many readings."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import median

import numpy as np

from pipeline.sizes import Magnitude, MagnitudeKind, StationMagnitude

HUBER_LIMIT = 1.345
"""In standard deviations: 95% as efficient as the mean where there are no outliers (Huber 1964)."""
LEAST_SCALE = 0.1
"""Sites differ by at least this much, so a few stations that happen to agree do not make outliers of the rest."""
_MAD_TO_SIGMA = 1.4826
_ITERATIONS = 8


def robust_magnitude(kind: MagnitudeKind, stations: Sequence[StationMagnitude], reason_if_none: str) -> Magnitude:
    """Huber's mean over the stations, each with the median of its readings that have a value and no reason."""
    readings = defaultdict(list)
    for each in stations:
        if each.value is not None and not each.reason and np.isfinite(each.value):
            readings[each.channel.network, each.channel.station].append(each.value)
    if not readings:
        return Magnitude(kind=kind, reason=reason_if_none, stations=tuple(stations))
    values = np.array([median(own) for own in readings.values()])
    centre = median(values.tolist())
    reach = HUBER_LIMIT * max(LEAST_SCALE, _MAD_TO_SIGMA * median(np.abs(values - centre).tolist()))
    for _ in range(_ITERATIONS):
        centre += float(np.clip(values - centre, -reach, reach).mean())
    spread = float(values.std(ddof=1)) if len(values) > 1 else None
    return Magnitude(kind=kind, value=centre, spread=spread, count=len(values), stations=tuple(stations))
