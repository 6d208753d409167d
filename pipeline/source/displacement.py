"""From a pick's measurement to the ground's displacement spectrum: the window, the instrument and the usable band."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from msgspec import Struct

from pipeline.compiled import compiled
from pipeline.earth.stations import Network
from pipeline.measuring.levels import CELL_SAMPLES
from pipeline.measuring.spectra import unpack_spectra, windows
from pipeline.records import NS_PER_S, PHASES, Arrival, ChannelId, Floats, Ints, Measurement, Summary
from pipeline.source import views
from pipeline.source.fitting import Curve
from pipeline.source.observations import Observations
from pipeline.source.passages import NO_RESPONSE
from pipeline.source.spectrum_settings import SpectrumSettings
from pipeline.source.timetable import TIME_SAMPLES, Path, paths, timetables

SAME_SAMPLES = 4
"""A measurement this near a pick is its own."""
LEAST_TRAVEL_SHARE = 0.08
"""Scattering draws a wave out as it travels, so a window must last this share of the travel time."""
AMPLE_TRAVEL_SHARE = {"P": 0.25, "S": 0.6}
"""Beyond this share a longer window adds mostly coda, and is taken only for the lower frequencies that it shows."""
BURIED_WAVELENGTHS = 1 / 8
"""Deeper than this, the surface's echo no longer doubles the wave."""
SURFACE_VERTICAL = {"P": 0.7, "S": 0.15}
"""The vertical's share of the energy on slow ground, which steepens rays. For S that is an H/V of 1.7."""
OVERLAPPED = "overlapped by another event"

Summaries = Mapping[ChannelId, Sequence[Summary]]


class Reading(Struct, frozen=True):
    arrival: Arrival
    path: Path
    bins: Floats
    nested: list[list[int]]
    """The unspoilt windows, shortest first. Both are tables of `views`."""
    chosen: list[int]
    band_hz: tuple[float, float]
    rate_hz: float
    surface: float
    """The amplification by the free surface."""
    whole: bool
    """No component is missing."""

    def curve(self, window: Sequence[int]) -> Curve:
        bins, band = self.bins, slice(window[views.BAND_START], window[views.BAND_STOP])
        return Curve(bins[views.HZ, band], bins[views.LOG_M_S, band], bins[views.WEIGHT, band], self.path.travel_s)

    def shortest(self, least_s: float) -> list[int]:
        """The first window that lasts so long and stands above the noise; else the chosen one."""
        for window in self.nested:
            if window[views.BAND_STOP] and window[views.TAIL] >= least_s * self.rate_hz:
                return window
        return self.chosen


class LeftOut(Struct, frozen=True):
    arrival: Arrival
    reason: str


class _Sensor:
    """The measurements of one, for all the events of a span."""

    def __init__(self, measurements: Sequence[Measurement]) -> None:
        self._measurements, self._times_ns = measurements, [each.time_ns for each in measurements]
        self._array_ns = np.array(self._times_ns, np.int64)

    def at(self, time_ns: int) -> tuple[Measurement, Floats] | None:
        """A pick's own measurement and its spectra."""
        times_ns, place = self._times_ns, bisect_left(self._times_ns, time_ns)
        if place == len(times_ns) or (place and time_ns - times_ns[place - 1] <= times_ns[place] - time_ns):
            place -= 1
        near = self._measurements[place] if times_ns else None
        if near is None or abs(near.time_ns - time_ns) * near.rate_hz > SAME_SAMPLES * NS_PER_S:
            return None
        levels = unpack_spectra(near)
        return None if levels is None else (near, levels)

    def rivals(self, expected_ns: Ints, p_ns: int, pick_ns: int) -> tuple[float, float, bool]:
        slack_ns = round(TIME_SAMPLES * NS_PER_S / self._measurements[0].rate_hz)
        return _rivals(expected_ns, self._array_ns, slack_ns, p_ns, pick_ns)


def read_arrivals(seen: Observations, settings: SpectrumSettings) -> list[Reading | LeftOut]:
    """One for each pick that has a say in the origin."""
    tables = timetables(seen)
    others_ns = np.concatenate([each.times_ns for each in tables], axis=1)[:, len(PHASES) :]
    clipped, rays = seen.memo.once(_clipped, seen.summaries), paths(seen, tables[0])
    return [_read(seen, settings, clipped, others_ns[path.station], arrival, path) for arrival, path in rays]


def _read(
    seen: Observations, settings: SpectrumSettings, clipped: Summaries, others_ns: Ints, arrival: Arrival, path: Path
) -> Reading | LeftOut:
    pick = arrival.pick
    sensor = seen.memo.once(_Sensor, seen.measurements.get(pick.channel.sensor, ()))
    if not (found := sensor.at(pick.time_ns)):
        known = seen.network.response(pick.channel, pick.time_ns)
        return LeftOut(arrival, "too weak to be measured" if known else NO_RESPONSE)
    own, levels = found
    since_ns, unclipped_s = seen.network.unchanged_since_ns(pick.time_ns), own.unclipped / own.rate_hz
    if (gains := _gains(seen.network, own.channel, own.components, own.rate_hz, since_ns)) is None:
        return LeftOut(arrival, NO_RESPONSE)
    for channel in _channels(own.channel, own.components) if clipped else ():
        for summary in clipped.get(channel, ()):
            unclipped_s = min(unclipped_s, _until_clipping_s(summary, pick.time_ns))

    since_s, next_s, clear = sensor.rivals(others_ns, path.p_ns, pick.time_ns)
    room_s, reason = min(
        (unclipped_s, "clipped"),
        (own.unbroken * (1 / own.rate_hz), "a gap in the window"),
        (next_s, OVERLAPPED),
        ((path.s_ns - pick.time_ns) / NS_PER_S if pick.phase == "P" else math.inf, "the S follows too soon"),
    )
    tails_s, rooms_s, leads_s = _needs_s(own.rate_hz)
    first = bisect_left(tails_s, LEAST_TRAVEL_SHARE * path.travel_s, hi=len(tails_s) - 1)
    fitting, unspoilt = bisect_right(rooms_s, room_s), bisect_left(leads_s, since_s)
    if unspoilt <= first < fitting:
        return LeftOut(arrival, OVERLAPPED)
    ample_s = AMPLE_TRAVEL_SHARE[pick.phase] * path.travel_s
    # What comes before a clipped peak is not the whole wave, however well it fits.
    if fitting <= first or (reason == "clipped" and room_s < min(tails_s[-1] - 1 / own.rate_hz, ample_s)):
        return LeftOut(arrival, reason)

    # The noise of an S is what came before the P, unless another event has come since.
    p = sensor.at(path.p_ns) if pick.phase == "S" and clear else None
    earlier = p[1] if p and (p[0].rate_hz, p[0].components) == (own.rate_hz, own.components) else levels
    hz, nested = views.layout(own.rate_hz)
    bins = views.displace(levels, earlier, gains, _recorded_share(own, arrival, path), hz)
    sound = nested[first : min(fitting, unspoilt)].copy()
    if (best := views.choose(bins, sound, own.rate_hz, ample_s, settings.min_snr)) < 0:
        blind = any(bins[views.MISSING, windows(own.rate_hz)[first].bins].tolist())
        return LeftOut(arrival, "a gap just before it" if blind else "too little above the noise")
    table = sound.tolist()
    band_hz = hz.item(table[best][views.BAND_STOP] - 1), hz.item(table[best][views.BAND_START])
    wavelength_km = path.station_km_s / math.sqrt(band_hz[0] * band_hz[1])
    surface = settings.free_surface or (2.0 if path.burial_km < BURIED_WAVELENGTHS * wavelength_km else 1.0)
    return Reading(arrival, path, bins, table, table[best], band_hz, own.rate_hz, surface, all(own.components))


@lru_cache(maxsize=4096)
def _gains(
    network: Network, one: ChannelId, codes: tuple[str, str, str], rate_hz: float, time_ns: int
) -> Floats | None:
    """None unless all components have a response."""
    responses = [network.response(channel, time_ns) for channel in _channels(one, codes)]
    known = tuple(filter(None, responses))
    return views.metres_per_count(known, rate_hz) if len(known) == len(responses) else None


@lru_cache(maxsize=4096)
def _channels(one: ChannelId, codes: tuple[str, str, str]) -> list[ChannelId]:
    return [ChannelId(one.network, one.station, one.location, code) for code in codes if code]


def _clipped(summaries: Summaries) -> Summaries:
    return {channel: own for channel, every in summaries.items() if (own := [each for each in every if each.clipped])}


@lru_cache(maxsize=32)
def _needs_s(rate_hz: float) -> list[list[float]]:
    """By window: its length after the onset, and how long after and before the onset nothing else may come.

    Another event in its lead would pass for signal, and not show as noise.
    """
    samples = np.array([(each.tail, each.tail - 0.5, 2 * each.lead) for each in windows(rate_hz)])
    return list((samples.T * (1 / rate_hz)).tolist())


@compiled
def _rivals(expected_ns: Ints, measured_ns: Ints, slack_ns: int, p_ns: int, pick_ns: int) -> tuple[float, float, bool]:
    """Of other events' waves that made a strong onset: seconds since the last and to the next, and if none since P."""
    since_s, next_s, clear = math.inf, math.inf, True
    for wave in range(len(expected_ns)):
        reach_ns = expected_ns[wave, 1] + slack_ns
        start_ns, end_ns = expected_ns[wave, 0] - reach_ns, expected_ns[wave, 0] + reach_ns
        for time_ns in measured_ns:
            if start_ns <= time_ns <= end_ns:
                clear &= end_ns < p_ns or pick_ns < time_ns
                if end_ns < pick_ns:
                    since_s = min(since_s, (pick_ns - time_ns) / NS_PER_S)
                else:
                    next_s = min(next_s, (time_ns - pick_ns) / NS_PER_S)
            if start_ns <= time_ns:
                break
    return since_s, next_s, clear


def _until_clipping_s(summary: Summary, time_ns: int) -> float:
    """Summaries also know the clipping that a digitiser's filter has rounded off, though only to the cell."""
    for cell in range(summary.clipped.bit_length()):
        start_s = (summary.start_ns - time_ns) / NS_PER_S + (cell * CELL_SAMPLES - summary.lead) / summary.rate_hz
        if summary.clipped >> cell & 1 and start_s > -CELL_SAMPLES / summary.rate_hz:
            return start_s
    return math.inf


def _recorded_share(own: Measurement, arrival: Arrival, path: Path) -> float:
    """Of the wave's energy, on the components that there are. At depth, half follows the ray and half is scattered."""
    direct = 1 - path.sine**2 if arrival.pick.phase == "P" else path.sine**2 / 2
    vertical = (direct + 1 / 3) / 2 if path.burial_km > 0 else SURFACE_VERTICAL[arrival.pick.phase]
    return vertical * bool(own.components[0]) + (1 - vertical) / 2 * sum(map(bool, own.components[1:]))
