"""The onsets of one stretch of time, weighed, in the form that the compiled searches read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import inlined
from pipeline.records import Floats, Ints


class Scene(NamedTuple):
    """Sorted by station, then by time. Times are seconds from the start of the stretch."""

    times_s: Floats
    variances: Floats  # of the times
    rates: Floats  # per second, of chance onsets like it at its station; infinite once an event has taken it
    leans: Floats  # [onset, phase]: how much likelier that phase is than chance to look like it
    amplitudes: Floats
    periods_s: Floats
    stations: Ints
    starts: Ints  # [station]: where its onsets begin; one more entry closes the last
    live: NDArray[np.bool_]  # [station, bin of time]: whether it could have seen anything
    bin_s: float
    usual_variance: float


@inlined
def first_after(times_s: Floats, low: int, high: int, time_s: float) -> int:
    while low < high:
        middle = (low + high) >> 1
        if times_s[middle] < time_s:
            low = middle + 1
        else:
            high = middle
    return low


def slide(scene: Scene, lags: Floats) -> tuple[Scene, Ints]:
    """Turn each station's free onsets round the live time by a share of it, so that only chance lines them up.

    Also returns where each onset came from.
    """
    bins = np.flatnonzero(scene.live.any(axis=0))
    shifts = lags * len(bins)
    origins = (np.arange(len(bins)) - shifts.round().astype(np.int64)[:, None]) % len(bins)
    live = np.zeros_like(scene.live)
    live[:, bins] = np.take_along_axis(scene.live[:, bins], origins, axis=1)
    source = np.flatnonzero(scene.rates < np.inf)
    own, part = np.divmod(scene.times_s[source] / scene.bin_s, 1)
    whole, part = np.divmod(np.searchsorted(bins, own) + part + shifts[scene.stations[source]], 1)
    times_s = (bins[whole.astype(np.int64) % len(bins)] + part) * scene.bin_s
    order = np.lexsort((times_s, scene.stations[source]))
    source = source[order]
    slid = scene._replace(
        times_s=np.asarray(times_s[order], float),
        variances=scene.variances[source],
        rates=scene.rates[source],
        leans=scene.leans[source],
        amplitudes=scene.amplitudes[source],
        periods_s=scene.periods_s[source],
        stations=scene.stations[source],
        starts=np.searchsorted(scene.stations[source], np.arange(len(scene.starts))),
        live=live,
    )
    return slid, source
