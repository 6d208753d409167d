"""One magnitude from many readings."""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, median

from pipeline.sizes import Magnitude, MagnitudeKind, StationMagnitude

HUBER_LIMIT = 1.345
"""In standard deviations: 95% as efficient as the mean where there are no outliers (Huber 1964)."""
LEAST_SCALE = 0.1
"""Sites differ by at least this much, so a few stations that happen to agree do not make outliers of the rest."""
MAD_TO_SIGMA = 1.4826
"""The standard deviation of a normal law, in its median absolute deviations."""
_ITERATIONS = 8


def robust_magnitude(kind: MagnitudeKind, stations: Sequence[StationMagnitude], reason_if_none: str) -> Magnitude:
    """Huber's mean over the stations, each with the median of its readings that have a value and no reason."""
    readings = defaultdict(list)
    for each in stations:
        if each.value is not None and not each.reason and math.isfinite(each.value):
            readings[each.channel.network, each.channel.station].append(each.value)
    if not readings:
        return Magnitude(kind=kind, reason=reason_if_none, stations=tuple(stations))
    values = sorted(own[0] if len(own) == 1 else median(own) for own in readings.values())
    centre, count = median(values), len(values)
    reach = HUBER_LIMIT * max(LEAST_SCALE, MAD_TO_SIGMA * median([abs(each - centre) for each in values]))
    for _ in range(_ITERATIONS):
        low, high = bisect(values, centre - reach), bisect(values, centre + reach)  # those outside count as the limit
        centre += (sum(values[low:high]) - (high - low) * centre + (count - high - low) * reach) / count
    spread = deviation(values) if count > 1 else None
    return Magnitude(kind=kind, value=centre, spread=spread, count=count, stations=tuple(stations))


def deviation(values: Sequence[float]) -> float:
    """The standard one, of a sample."""
    return math.dist(values, [fmean(values)] * len(values)) / math.sqrt(len(values) - 1)
