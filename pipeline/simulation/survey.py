"""A simulated survey: any channel at any time, the same whatever else is asked for."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import PHASES, ChannelId, Packet, Phase
from pipeline.simulation.chance import Draw, Key, Schedule
from pipeline.simulation.faults import Faults, PlaneWave, add, distant_schedule, plane_wave
from pipeline.simulation.noise import TILE, Noise
from pipeline.simulation.quakes import Paths, Quake, Region
from pipeline.simulation.scales import derive_scales
from pipeline.simulation.settings import SimulatorSettings
from pipeline.simulation.sites import make_sites
from pipeline.simulation.truth import VISIBLE_SNR, VISIBLE_STATIONS, Tolerance, TrueArrivals, TrueEvent, Truth
from pipeline.simulation.waves import Train, Waves

BELOW_VISIBLE = 0.3
"""The smallest events lie this far below the visibility limit, so that at b = 1 about half are visible."""
MW_RANGE = 3.0
TRIALS = 9
"""Made-up quakes from which the visibility limit is taken."""
MATCH = 0.15
"""Of the aperture, and of the time S takes to cross it: a report further off than this is another event."""
PULSE_SAMPLES = 10
"""An arrival counts as recorded if this many samples on either side of it are."""


class _Tile(NamedTuple):
    number: int
    counts: NDArray[np.int32]
    runs: list[tuple[int, int]]
    trains: dict[Key, list[Train]]
    """Of the quakes met so far, the waves that last beyond this tile."""


class Survey:
    """Holds a tile or two of samples for each station in use. Not to be shared between threads."""

    def __init__(self, settings: SimulatorSettings, network: Network, model: VelocityModel) -> None:
        self._settings = settings
        self.scales = scales = derive_scales(settings, network, model)
        self.sites = make_sites(settings, scales, network, model)
        self.waves = Waves(scales, settings.scattering)
        self.channels = {channel: scales.rate_hz for site in self.sites for channel in site.channels}
        self.span_ns = scales.start_ns, scales.sample_ns(scales.samples)
        self.tolerance = Tolerance(MATCH * scales.crossing_s, MATCH * scales.aperture_km)
        self._rows = {
            channel: (row, component)
            for row, site in enumerate(self.sites)
            for component, channel in enumerate(site.channels)
        }
        self._region = Region(settings, scales, network, model, self.sites)
        self._schedule = Schedule((settings.seed, Draw.QUAKE), scales.events_per_hour, settings.timing == "regular")
        self._soonest_s, self._latest_s = self._region.delay_bounds_s()
        self._faults = [Faults(settings, scales, network, site) for site in self.sites]
        self._noise = lru_cache(None)(lambda row: Noise(settings.seed, scales, self.sites[row]))
        # Each station in turn asks for the quakes of the same few tiles.
        recent = scales.events_per_hour / 3600 * 8 * TILE / scales.rate_hz
        self._radiate = lru_cache(min(16 + int(recent), 1024))(self._make_quake)
        self._tiles: dict[int, _Tile] = {}
        self._last_runs = lru_cache(1)(self._runs)  # components are made together, and asked for in turn
        self.mw_range = self._mw_range()

    def packets(self, channel: ChannelId, start_ns: int, end_ns: int) -> list[Packet]:
        """The samples from one time up to another, cut at gaps. Going forward in time is fastest."""
        row, component = self._rows[channel]
        runs = self._last_runs(row, start_ns, end_ns)
        return [Packet(channel, time_ns, self.scales.rate_hz, counts[component].copy()) for time_ns, counts in runs]

    def truth(self) -> Truth:
        return Truth(tuple(self.true_events()), self.tolerance)

    def true_events(self) -> Iterator[TrueEvent]:
        """In time order, one at a time."""
        for number, (time_s, key) in enumerate(self._origins(0.0, math.inf), 1):
            quake, paths = self._radiate(time_s, key)
            arrivals = tuple(self._arrivals(quake, paths, row) for row in range(len(self.sites)))
            working = sum(arrival.p_snr > 0 for arrival in arrivals)
            # A small network needs all of its stations that work, as long as they could locate anything.
            needed = min(VISIBLE_STATIONS, len(arrivals), max(working, 4))
            yield TrueEvent(
                id=f"true{number:06d}",
                time_ns=self.scales.time_ns(time_s),
                x_km=quake.position_km[0],
                y_km=quake.position_km[1],
                depth_km=quake.position_km[2],
                mw=quake.mw,
                tensor_n_m=quake.tensor_n_m,
                plane_deg=quake.plane_deg,
                corner_hz=quake.corners_hz[1],
                p_corner_hz=quake.corners_hz[0],
                visible=sum(arrival.p_snr >= VISIBLE_SNR for arrival in arrivals) >= needed,
                arrivals=arrivals,
            )

    def plane_waves(self) -> list[PlaneWave]:
        """The distant earthquakes."""
        scales = self.scales
        times = distant_schedule(self._settings).between(0.0, scales.samples / scales.rate_hz)
        return [plane_wave(scales, math.floor(time_s * scales.rate_hz) / scales.rate_hz, key) for time_s, key in times]

    def _origins(self, start_s: float, end_s: float) -> Iterator[tuple[float, Key]]:
        """None so late that the record would end before its S waves."""
        last_s = self.scales.samples / self.scales.rate_hz - self._latest_s
        return self._schedule.between(start_s, min(end_s, last_s))

    def _make_quake(self, time_s: float, key: Key) -> tuple[Quake, dict[Phase, Paths]]:
        quake = self._region.quake(key, time_s, *self.mw_range)
        return quake, {phase: self._region.paths(quake, phase) for phase in PHASES}

    def _runs(self, row: int, start_ns: int, end_ns: int) -> list[tuple[int, NDArray[np.int32]]]:
        """The start time and the counts of each stretch between gaps."""
        runs: list[tuple[int, list[NDArray[np.int32]]]] = []
        first, last, reached = self.scales.index(start_ns), self.scales.index(end_ns), -1
        for number in range(first // TILE, -(-last // TILE)):
            tile, origin = self._tile(row, number), number * TILE
            for start, end in tile.runs:
                start, end = max(start, first), min(end, last)
                if start < end:
                    if start != reached:
                        runs.append((self.scales.sample_ns(start), []))
                    runs[-1][1].append(tile.counts[:, start - origin : end - origin])
                    reached = end
        return [(time_ns, parts[0] if len(parts) == 1 else np.hstack(parts)) for time_ns, parts in runs]

    def _tile(self, row: int, number: int) -> _Tile:
        before = self._tiles.get(row)
        if before and before.number == number:
            return before
        site, noise, faults, rate_hz = self.sites[row], self._noise(row), self._faults[row], self.scales.rate_hz
        first, last = number * TILE, (number + 1) * TILE
        counts = noise.tile(number).astype(np.float64)
        known = before.trains if before and before.number < number else {}
        lasting = {}
        earliest_s = (first - self.waves.max_samples) / rate_hz - self._latest_s
        for time_s, key in self._origins(earliest_s, last / rate_hz - self._soonest_s):
            trains = known.get(key)
            if trains is None:
                quake, paths = self._radiate(time_s, key)
                trains = [self.waves.train(quake, phase, paths[phase], row, site) for phase in PHASES]
            for train in trains:
                add(counts, train.first - first, train.counts)
            lasting[key] = [train for train in trains if train.first + train.counts.shape[1] > last]
        faults.shake(counts, first)
        counts[0] *= site.sign
        faults.disturb(counts, first)
        counts[list(site.dead)] = 0
        counts += noise.offsets
        limit = self._settings.faults.clip_counts
        whole = np.rint(np.clip(counts, -limit, limit, out=counts), out=counts).astype(np.int32)
        self._tiles[row] = _Tile(number, whole, faults.recorded(first, last), lasting)
        return self._tiles[row]

    def _arrivals(self, quake: Quake, paths: dict[Phase, Paths], row: int) -> TrueArrivals:
        site, scales = self.sites[row], self.scales
        return TrueArrivals(
            channel=site.channels[0],
            p_ns=scales.time_ns(paths["P"].arrival_s[row]),
            s_ns=scales.time_ns(paths["S"].arrival_s[row]),
            first_motion=1 if paths["P"].plateau_m_s[row, 0] > 0 else -1,
            compression=bool(paths["P"].outward[row] > 0),
            p_snr=self._snr(self._p_until_s(quake, paths, row), row),
            s_snr=self._snr(self.waves.direct(quake, "S", paths["S"], row, site), row),
        )

    def _p_until_s(self, quake: Quake, paths: dict[Phase, Paths], row: int) -> Train:
        first, counts = self.waves.train(quake, "P", paths["P"], row, self.sites[row])
        before_s = math.ceil(paths["S"].arrival_s[row] * self.scales.rate_hz) - first
        return Train(first, counts[:, : max(before_s, PULSE_SAMPLES)])

    def _snr(self, train: Train, row: int) -> float:
        site, around = self.sites[row], (train.first - PULSE_SAMPLES, train.first + PULSE_SAMPLES)
        if around[0] < 0 or around[1] > self.scales.samples or self._faults[row].recorded(*around) != [around]:
            return 0.0
        peaks = np.abs(train.counts).max(axis=1).tolist()
        peak: float = max(0.0 if dead else peak for peak, dead in zip(peaks, site.dead, strict=True))
        return peak / site.noise_counts

    def _mw_range(self) -> tuple[float, float]:
        low, high = self._settings.mw_min, self._settings.mw_max
        if low is None:
            low = round(self._visibility_limit() - BELOW_VISIBLE, 1) if self.scales.events_per_hour else 0.0
            low = low if high is None or low < high else high - 1
        if high is not None and high < low:
            raise InputError(f"simulator.mw_max: {high:g} is below mw_min, {low:g}")
        return low, round(low + MW_RANGE, 6) if high is None else high

    def _visibility_limit(self) -> float:
        """The size at which a typical quake becomes visible."""
        mw, noises = 0.0, np.array([site.noise_counts for site in self.sites])
        for _ in range(8):
            ratios = []
            for trial in range(TRIALS):
                quake = self._region.quake((self._settings.seed, Draw.TRIAL, trial), 0.0, mw, mw)
                paths = {phase: self._region.paths(quake, phase) for phase in PHASES}
                likeliest = np.argsort(-paths["P"].mean_plateau_m_s / noises)[: 3 * VISIBLE_STATIONS]
                peaks = [np.abs(self._p_until_s(quake, paths, row).counts).max() for row in likeliest.tolist()]
                ratios.append(np.sort(peaks / noises[likeliest])[-VISIBLE_STATIONS:][0])
            # Peak velocity grows tenfold in 0.67 units below the corner, and more slowly above it.
            step = math.log10(VISIBLE_SNR / max(float(np.median(ratios)), 1e-30)) / 1.2
            mw = min(mw + step, 6.0)
            if abs(step) < 0.03:
                break
        return mw
