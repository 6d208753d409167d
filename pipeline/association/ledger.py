"""The reports of the recent past, filed by window of data time."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from pipeline.earth.stations import Network
from pipeline.records import NS_PER_S, Floats, Ints, Onset, Report, Summary

BINS = 64
"""In a window, for knowing when each station had data."""
HINTS_A_STATION = 8
"""That are kept, on average. Each is of use for a few seconds."""

Entry = tuple[int, Onset]
"""An onset with its station."""


class Stretch(Struct, frozen=True, eq=False, kw_only=True):
    """A window and its margins. Onsets are sorted by station, then by time; the arrays follow them."""

    start_ns: int
    bin_s: float
    core: slice
    """The bins of the window itself."""
    live: NDArray[np.bool_]
    """For each station and bin, whether there were data."""
    onsets: list[Onset]
    stations: Ints
    times_s: Floats
    """From the start."""
    strengths: Floats
    sigmas_s: Floats
    periods_s: Floats
    s_leans: Floats
    amplitudes: Floats
    crowding: Floats
    spikes: list[Entry]
    """They are not among the onsets."""


class _Page:
    def __init__(self, stations: int) -> None:
        self.onsets: list[Entry] = []
        self.live = np.zeros((stations, BINS), bool)


class Ledger:
    def __init__(self, network: Network, window_ns: int) -> None:
        self._network, self._window_ns = network, window_ns
        self._pages: dict[int, _Page] = {}
        self._awaited: dict[int, range] = {}  # by station: the bins of the summary after its last
        self._hints: deque[Entry] = deque(maxlen=HINTS_A_STATION * len(network.stations))
        self.new_onsets: set[int] = set()
        """Their bins, for whoever looks at them to clear."""

    def windows(self, first: int, last: float = math.inf) -> list[int]:
        """Those with any data, in order."""
        return sorted(window for window in self._pages if first <= window <= last)

    def add(self, reports: Iterable[Report]) -> set[int]:
        """Returns bins, counted from 1970, that bound the change in each window."""
        find, onset_bins = self._network.find, set()
        spans: dict[tuple[int, int], list[int]] = defaultdict(list)  # the summaries of most stations begin together
        for report in reports:
            if (station := find(report.channel, report.time_ns)) is None:
                continue
            if isinstance(report, Summary) and report.state == "live":
                spans[report.start_ns, report.end_ns].append(station)
            elif isinstance(report, Onset) and report.shape != "distant":
                page = self._page((own := self._bin(report.time_ns)) // BINS)
                page.live[station, own % BINS] = True
                page.onsets.append((station, report))
                onset_bins.add(own)
        self.new_onsets |= onset_bins
        return onset_bins.union(*(self._add_life(*span_ns, stations) for span_ns, stations in spans.items()))

    def _add_life(self, start_ns: int, end_ns: int, stations: list[int]) -> list[int]:
        first, last, changed = self._bin(start_ns), self._bin(end_ns - 1), list[int]()
        self._awaited |= dict.fromkeys(stations, range(last, 2 * last - first + 2))
        for window in range(first // BINS, last // BINS + 1):
            low, high = max(first, window * BINS), min(last, (window + 1) * BINS - 1)
            self._page(window).live[stations, low % BINS : high % BINS + 1] = True
            changed += low, high
        return changed

    def hint(self, onsets: Iterable[Onset]) -> None:
        """They count in open stretches alone, and open no window."""
        for onset in onsets:
            station, own = self._network.find(onset.channel, onset.time_ns), self._bin(onset.time_ns)
            if station is not None:
                self._hints.append((station, onset))
                self.new_onsets.add(own)

    def forget(self, before: int) -> None:
        self._pages = {window: page for window, page in self._pages.items() if window >= before}
        if len(self.new_onsets) > 2 * BINS * len(self._pages):  # where nobody looks at them
            self.new_onsets = {each for each in self.new_onsets if each >= before * BINS}

    def bin_start_ns(self, bin_index: int) -> int:
        return -(-bin_index * self._window_ns // BINS)

    def stretch(self, window: int, before: int, after: int) -> Stretch:
        """A window with so many bins, at most a window's, on either side."""
        return self._stretch(window * BINS, (window + 1) * BINS, before, after)

    def open_stretch(self, first: int, last: int, before: int, after: int) -> Stretch:
        """Some bins at the front of the data, where a station listens although its summary has not come yet."""
        stretch, start = self._stretch(first, last + 1, before, after, self._hints), first - before
        for station, bins in self._awaited.items():
            stretch.live[station, max(0, bins.start - start) : max(0, min(bins.stop, last + 1) - start)] = True
        return stretch

    def _stretch(self, first: int, stop: int, before: int, after: int, hints: Iterable[Entry] = ()) -> Stretch:
        start_ns, end_ns = self.bin_start_ns(first - before), self.bin_start_ns(stop + after)
        window, lead = divmod(first - before, BINS)
        windows = range(window, (stop + after - 1) // BINS + 1)
        pages = [self._pages.get(each) or _Page(len(self._network.stations)) for each in windows]
        entries = [each for page in pages for each in page.onsets if start_ns <= each[1].time_ns < end_ns]
        hinted = _unreported([each for each in hints if start_ns <= each[1].time_ns < end_ns], entries)
        live = np.hstack([page.live for page in pages])[:, lead : lead + before + stop - first + after].copy()
        for station, onset in hinted:
            live[station, self._bin(onset.time_ns) - first + before] = True
        entries += hinted
        entries.sort(key=lambda each: (each[0], each[1].time_ns, each[1].strength, each[1].s_lean, each[1].channel))
        onsets = [onset for _, onset in entries if onset.shape != "spike"]
        rows = [
            ((o.time_ns - start_ns) / NS_PER_S, o.strength, o.sigma_s, o.frequency_hz or np.inf, o.s_lean, o.amplitude)
            for o in onsets
        ]
        times_s, strengths, sigmas_s, frequencies_hz, s_leans, amplitudes = np.array(rows).reshape(-1, 6).T.copy()
        return Stretch(
            start_ns=start_ns,
            bin_s=self._window_ns / BINS / NS_PER_S,
            core=slice(before, before + stop - first),
            live=live,
            onsets=onsets,
            stations=np.array([station for station, onset in entries if onset.shape != "spike"], np.int64),
            times_s=times_s,
            strengths=strengths,
            sigmas_s=sigmas_s,
            periods_s=1 / frequencies_hz,
            s_leans=s_leans,
            amplitudes=amplitudes,
            crowding=np.array([onset.crowding for onset in onsets], float),
            spikes=[each for each in entries if each[1].shape == "spike"],
        )

    def _bin(self, time_ns: int) -> int:
        return time_ns * BINS // self._window_ns

    def _page(self, window: int) -> _Page:
        if window not in self._pages:
            self._pages[window] = _Page(len(self._network.stations))
        return self._pages[window]


def _unreported(hints: list[Entry], entries: list[Entry]) -> list[Entry]:
    """Without those that lie within a period of a reported onset or of a later hint: that is the same wave."""
    if not hints:
        return []
    known, left = defaultdict(list), []
    for station, onset in entries:
        known[station].append(onset)
    for station, hint in reversed(hints):
        apart = (
            abs(each.time_ns - hint.time_ns) * min(each.frequency_hz, hint.frequency_hz) for each in known[station]
        )
        if all(periods > NS_PER_S for periods in apart):
            left.append((station, hint))
            known[station].append(hint)
    return left
