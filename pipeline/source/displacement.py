"""From a pick's measurement to the ground's displacement spectrum: the window, the instrument and the usable band."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pipeline.earth.response import Response
from pipeline.measuring.levels import CELL_SAMPLES
from pipeline.measuring.spectra import BINS_PER_OCTAVE, Window, unpack_spectra, windows
from pipeline.records import NS_PER_S, Arrival, ChannelId, Floats, Measurement, Summary
from pipeline.source.fitting import Curve
from pipeline.source.observations import Observations
from pipeline.source.passages import NO_RESPONSE
from pipeline.source.spectrum_settings import SpectrumSettings
from pipeline.source.timetable import Path, Timetable

SAME_SAMPLES = 4
"""A measurement this near a pick is its own."""
LEAST_TRAVEL_SHARE = 0.08
"""Scattering draws a wave out as it travels, so a window must last this share of the travel time."""
AMPLE_TRAVEL_SHARE = {"P": 0.25, "S": 0.6}
"""Beyond this share a longer window adds mostly coda, and is taken only for the lower frequencies that it shows."""
FEWEST_BINS = 5
STEEPEST_RISE, STEEPEST_FALL = 1.9, -3.0
"""Slopes of the response. Far below a geophone's corner or above a low-pass, a window holds leakage, not signal."""
BURIED_WAVELENGTHS = 1 / 8
"""Deeper than this, the surface's echo no longer doubles the wave."""
SURFACE_VERTICAL = {"P": 0.7, "S": 0.15}
"""The vertical's share of the energy on slow ground, which steepens rays. For S that is an H/V of 1.7."""
GROWTH = 2.0
"""A steady signal grows by 1.4 as a window doubles, and a coda by less. More than this is a new, louder wave."""
OVERLAPPED = "overlapped by another event"


class View(NamedTuple):
    """One window: the length of the displacement vector, from the highest frequency down."""

    frequencies_hz: Floats
    signal_m_s: Floats
    noise_m_s: Floats
    band: slice
    duration_s: float

    @property
    def bins(self) -> int:
        return int(self.band.stop - self.band.start)


class Reading(NamedTuple):
    arrival: Arrival
    path: Path
    views: list[View]
    """The unspoilt windows that stand above the noise, shortest first."""
    chosen: View
    curve: Curve
    surface: float
    """The amplification by the free surface."""
    whole: bool
    """No component is missing."""


class LeftOut(NamedTuple):
    arrival: Arrival
    reason: str


def read_arrivals(seen: Observations, settings: SpectrumSettings) -> list[Reading | LeftOut]:
    """One for each pick that has a say in the origin."""
    timetable = Timetable(seen)
    return [_read(seen, settings, timetable, arrival, path) for arrival, path in timetable.paths]


def curve_of(view: View, travel_s: float) -> Curve:
    signal, noise = view.signal_m_s[view.band], view.noise_m_s[view.band]
    hz, share = view.frequencies_hz[view.band], np.minimum((noise / signal) ** 2, 0.75)
    return Curve(hz, np.log10(signal) + np.log10(1 - share) / 2, 1 / (1 + 8 * share), travel_s)


def _read(
    seen: Observations, settings: SpectrumSettings, timetable: Timetable, arrival: Arrival, path: Path
) -> Reading | LeftOut:
    pick = arrival.pick
    measurements = seen.measurements.get(pick.channel.sensor, ())
    own = _nearest(measurements, pick.time_ns)
    levels = unpack_spectra(own) if own else None
    if own is None or levels is None:
        known = seen.network.response(pick.channel, pick.time_ns)
        return LeftOut(arrival, "too weak to be measured" if known else NO_RESPONSE)
    gains, unclipped_s = [], own.unclipped / own.rate_hz
    for code in filter(None, own.components):
        channel = ChannelId(own.channel.network, own.channel.station, own.channel.location, code)
        if (response := seen.network.response(channel, pick.time_ns)) is None:
            return LeftOut(arrival, NO_RESPONSE)
        gains.append(_metres_per_count(response, own.rate_hz))
        unclipped_s = min(unclipped_s, _until_clipping_s(seen.summaries.get(channel, ()), pick.time_ns))

    sample_s = 1 / own.rate_hz
    rivals_ns = timetable.rivals_ns(path, measurements)
    if pick.phase == "S":  # its noise is what came before the P, unless another event has come since
        first = _nearest(measurements, path.p_ns)
        alike = first and (first.rate_hz, first.components) == (own.rate_hz, own.components)
        clear = not any(path.p_ns <= end and start <= pick.time_ns for start, end in rivals_ns)
        if first and alike and clear and (earlier := unpack_spectra(first)) is not None:
            levels[:, 0] = np.where(np.isnan(earlier[:, 0]), levels[:, 0], earlier[:, 0])
    next_ns = min((start for start, end in rivals_ns if end >= pick.time_ns), default=math.inf)
    room_s, reason = min(
        (unclipped_s, "clipped"),
        (own.unbroken * sample_s, "a gap in the window"),
        ((next_ns - pick.time_ns) / NS_PER_S, OVERLAPPED),
        ((path.s_ns - pick.time_ns) / NS_PER_S if pick.phase == "P" else math.inf, "the S follows too soon"),
    )
    nested = windows(own.rate_hz)
    shortest = next((each for each in nested if each.tail * sample_s >= LEAST_TRAVEL_SHARE * path.travel_s), nested[-1])
    sound = [each for each in nested if each.tail >= shortest.tail and (each.tail - 0.5) * sample_s <= room_s]
    # A window's lead must not reach back to another event either: that would pass for signal, and not show as noise.
    since_s = min(
        ((pick.time_ns - start) / NS_PER_S for start, end in rivals_ns if end < pick.time_ns), default=math.inf
    )
    if sound and not (sound := [each for each in sound if 2 * each.lead * sample_s < since_s]):
        return LeftOut(arrival, OVERLAPPED)
    ample_s = AMPLE_TRAVEL_SHARE[pick.phase] * path.travel_s
    # What comes before a clipped peak is not the whole wave, however well it fits.
    if not sound or (reason == "clipped" and room_s < min((nested[-1].tail - 1) * sample_s, ample_s)):
        return LeftOut(arrival, reason)

    share = _recorded_share(own, arrival, path)
    noise, signal = np.sqrt(((levels * np.array(gains)[:, None]) ** 2).sum(axis=0) / share)
    sound = _before_growth(sound, signal, ample_s * own.rate_hz / 2)
    views = [view for each in sound if (view := _view(each, own.rate_hz, signal, noise, settings.min_snr))]
    early = [each for each in sound if each is sound[0] or each.tail * sample_s <= 2 * ample_s][-1].bins
    if not views or not (signal >= settings.min_snr * noise)[: early.stop].any():
        blind = np.isnan(levels[:, :, sound[0].bins]).any()
        return LeftOut(arrival, "a gap just before it" if blind else "too little above the noise")
    chosen = max(views, key=lambda each: each.bins - 2 * max(0.0, math.log2(each.duration_s / ample_s)))
    curve = curve_of(chosen, path.travel_s)
    wavelength_km = path.station_km_s / math.sqrt(curve.frequencies_hz[0] * curve.frequencies_hz[-1])
    surface = settings.free_surface or (2.0 if path.burial_km < BURIED_WAVELENGTHS * wavelength_km else 1.0)
    return Reading(arrival, path, views, chosen, curve, surface, all(own.components))


def _until_clipping_s(summaries: Sequence[Summary], time_ns: int) -> float:
    """Summaries also know the clipping that a digitiser's filter has rounded off, though only to the cell."""
    for summary in summaries:
        for cell in range(summary.clipped.bit_length()):
            start_s = (summary.start_ns - time_ns) / NS_PER_S + (cell * CELL_SAMPLES - summary.lead) / summary.rate_hz
            if summary.clipped >> cell & 1 and start_s > -CELL_SAMPLES / summary.rate_hz:
                return start_s
    return math.inf


def _before_growth(nested: list[Window], signal: Floats, settled: float) -> list[Window]:
    """Leaves out the windows that reach an event which is in no catalogue. A wave may build up until `settled`."""
    for count, (short, long) in enumerate(pairwise(nested), 1):
        if short.tail >= settled:
            ratios = signal[long.bins][: len(short.shares)] / signal[short.bins]
            if 2 * np.count_nonzero(ratios > GROWTH) > len(ratios):
                return nested[:count]
    return nested


def _nearest(measurements: Sequence[Measurement], time_ns: int) -> Measurement | None:
    place = bisect_left(measurements, time_ns, key=lambda each: each.time_ns)
    near = min(measurements[max(0, place - 1) : place + 1], key=lambda each: abs(each.time_ns - time_ns), default=None)
    return near if near and abs(near.time_ns - time_ns) * near.rate_hz <= SAME_SAMPLES * NS_PER_S else None


@lru_cache(maxsize=1024)
def _metres_per_count(response: Response, rate_hz: float) -> Floats:
    """At every bin; NaN where the instrument is too deaf to be corrected."""
    hz = rate_hz * np.concatenate([each.shares for each in windows(rate_hz)])
    step = 2 ** (0.5 / BINS_PER_OCTAVE)
    below, centre, above = np.abs(response.at(hz * np.array([[1 / step], [1], [step]]), rate_hz))
    with np.errstate(all="ignore"):
        slopes = np.log(above / below) / math.log(step**2)
        return np.where((slopes < STEEPEST_RISE) & (slopes > STEEPEST_FALL), 1 / (math.tau * hz * centre), np.nan)


def _recorded_share(own: Measurement, arrival: Arrival, path: Path) -> float:
    """Of the wave's energy, on the components that there are. At depth, half follows the ray and half is scattered."""
    direct = 1 - path.sine**2 if arrival.pick.phase == "P" else path.sine**2 / 2
    vertical = (direct + 1 / 3) / 2 if path.burial_km > 0 else SURFACE_VERTICAL[arrival.pick.phase]
    return vertical * bool(own.components[0]) + (1 - vertical) / 2 * sum(map(bool, own.components[1:]))


def _view(window: Window, rate_hz: float, signal: Floats, noise: Floats, min_snr: float) -> View | None:
    """With its longest run of bins above the noise. A single bin that dips, but not into the noise, does not end it."""
    signal, noise = signal[window.bins], noise[window.bins]
    ratios = (signal / noise).tolist()
    band, start = slice(0, 0), None
    for place, ratio in enumerate(ratios):
        if ratio >= min_snr:
            start = place if start is None else start
            if place + 1 - start > band.stop - band.start:
                band = slice(start, place + 1)
        elif not (ratio >= math.sqrt(min_snr) and ratios[place - 1] >= min_snr):
            start = None
    view = View(rate_hz * window.shares, signal, noise, band, window.tail / rate_hz)
    return view if view.bins >= FEWEST_BINS else None
