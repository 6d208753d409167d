"""Everything in a record that is neither steady noise nor a local earthquake."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from pipeline.earth.stations import Network
from pipeline.records import Floats
from pipeline.simulation.chance import Draw, Key, Schedule, generator
from pipeline.simulation.recorder import recording
from pipeline.simulation.scales import Scales
from pipeline.simulation.settings import SimulatorSettings
from pipeline.simulation.sites import Site

GAP_SAMPLES = (20, 2000)
SPIKE_SIZE, BURST_SIZE, CALIBRATION_SIZE, DISTANT_SIZE = (8, 1000), (1.5, 10), (100, 3000), (2, 50)
"""In noise levels, drawn evenly in the logarithm."""
TELEMETRY_SHARE = 0.7
"""Of the stations, hit by one telemetry spike."""
BURST_SAMPLES = (30, 600)
CALIBRATION_SAMPLES = 500
"""The coil's current stays on this long, and the mass gets as long again to settle."""
DISTANT_SAMPLES = 6000
DISTANT_BAND = (0.005, 0.025)
"""In shares of the sample rate: 0.5 to 2.5 Hz at 100 Hz."""
DISTANT_SLOWNESS_S_KM = (0.04, 0.12)
"""From the far mantle to Pn."""
DISTANT_LEAN_KM_S = 4.0
"""Slowness times this is the sine of the ray's incidence."""
TONES = 24


class PlaneWave(Struct, frozen=True):
    time_ns: int
    """At the centre of the network."""
    back_azimuth_deg: float
    slowness_s_km: float


def distant_schedule(settings: SimulatorSettings) -> Schedule:
    return Schedule((settings.seed, Draw.DISTANT), settings.faults.distant_per_hour)


def plane_wave(scales: Scales, time_s: float, key: Key) -> PlaneWave:
    random = generator(*key, 0)
    return PlaneWave(scales.time_ns(time_s), random.uniform(0, 360), random.uniform(*DISTANT_SLOWNESS_S_KM))


class Faults:
    """Those of one site. Each adds itself to any stretch of samples that it touches."""

    def __init__(self, settings: SimulatorSettings, scales: Scales, network: Network, site: Site) -> None:
        self._scales, self._site = scales, site
        self._offset_km = network.positions_km[site.index] - network.positions_km.mean(axis=0)
        seed, faults = settings.seed, settings.faults
        self._gaps = Schedule((seed, Draw.GAP, site.index), faults.gaps_per_hour)
        self._spikes = Schedule((seed, Draw.SPIKE, site.index), faults.spikes_per_hour)
        self._bursts = Schedule((seed, Draw.BURST, site.index), faults.bursts_per_hour)
        self._calibrations = Schedule((seed, Draw.CALIBRATION, site.index), faults.calibrations_per_hour)
        self._telemetry = Schedule((seed, Draw.TELEMETRY), faults.telemetry_per_hour)
        self._distant = distant_schedule(settings)

    def recorded(self, first: int, last: int) -> list[tuple[int, int]]:
        """The runs of samples from `first` up to `last` that no gap takes."""
        runs = []
        for at, key in self._during(self._gaps, first, last, GAP_SAMPLES[1]):
            runs.append((first, at))
            first = max(first, at + round(_spread(generator(*key), GAP_SAMPLES)))
        return [(start, end) for start, end in [*runs, (first, last)] if start < end]

    def shake(self, counts: Floats, first: int) -> None:
        """Add what moves the ground."""
        scales, last = self._scales, first + counts.shape[1]
        for at, key in self._during(self._bursts, first, last, BURST_SAMPLES[1]):
            add(counts, at - first, self._burst(generator(*key)))
        slack = math.ceil(DISTANT_SLOWNESS_S_KM[1] * scales.aperture_km * scales.rate_hz) + 1
        for at, key in self._during(self._distant, first, last + slack, DISTANT_SAMPLES + slack):
            counts += self._distant_wave(key, np.arange(first - at, last - at))

    def disturb(self, counts: Floats, first: int) -> None:
        """Add what the equipment makes up."""
        last, level = first + counts.shape[1], self._site.noise_counts
        for at, key in self._during(self._calibrations, first, last, 2 * CALIBRATION_SAMPLES):
            add(counts, at - first, level * _spread(generator(*key), CALIBRATION_SIZE) * self._calibration())
        for at, key in self._during(self._spikes, first, last, 3):
            random = generator(*key)
            row = counts[random.integers(len(counts))]
            add(row[None], at - first, level * _spike(random))
        for at, key in self._during(self._telemetry, first, last, 3):
            random = generator(*key, self._site.index)
            if random.random() < TELEMETRY_SHARE:
                add(counts, at - first, level * _spike(random))

    def _during(self, schedule: Schedule, first: int, last: int, length: int) -> Iterator[tuple[int, Key]]:
        rate_hz = self._scales.rate_hz
        for time_s, key in schedule.between((first - length - 1) / rate_hz, (last + 1) / rate_hz):
            if (at := math.floor(time_s * rate_hz)) < last:
                yield at, key

    def _burst(self, random: np.random.Generator) -> Floats:
        length, rows = round(_spread(random, BURST_SAMPLES)), len(self._site.channels)
        band = np.exp(-(((np.fft.rfftfreq(length) / random.uniform(0.08, 0.3) - 1) / 0.4) ** 2))
        shaking = np.fft.irfft(np.fft.rfft(random.normal(size=(rows, length))) * band, length)
        envelope = np.sin(np.pi * np.linspace(0, 1, length) ** random.uniform(0.3, 1)) ** 2
        return np.asarray(self._site.noise_counts * _spread(random, BURST_SIZE) * envelope * shaking / shaking.std())

    def _calibration(self) -> Floats:
        """The geophone's answer to a step of force and to its release, with a peak of 1."""
        times_s = np.arange(2 * CALIBRATION_SAMPLES) / self._scales.rate_hz
        one, other = (complex(*pole) for pole in self._scales.response.poles)
        # The nudge parts the two poles of a critically damped sensor.
        step = ((np.exp(one * times_s) - np.exp((other - 1e-6) * times_s)) / (one - other + 1e-6)).real
        step[CALIBRATION_SAMPLES:] -= step[:CALIBRATION_SAMPLES].copy()
        return np.asarray(step / np.abs(step).max())[None]

    def _distant_wave(self, key: Key, samples: Floats) -> Floats:
        """A sum of tones under one envelope, which can be delayed by any part of a sample."""
        scales, site, random = self._scales, self._site, generator(*key)
        wave = plane_wave(scales, 0.0, key)
        east, north = math.sin(math.radians(wave.back_azimuth_deg)), math.cos(math.radians(wave.back_azimuth_deg))
        lead_s = wave.slowness_s_km * (east * self._offset_km[0] + north * self._offset_km[1])
        lapses = np.clip(samples + lead_s * scales.rate_hz, 0, DISTANT_SAMPLES)
        shares = random.uniform(*DISTANT_BAND, TONES)
        tones = recording(scales, shares * scales.rate_hz) * np.exp(2j * np.pi * random.random(TONES))
        size_m_s = scales.noise_m_s * _spread(random, DISTANT_SIZE) * math.sqrt(2 / TONES)
        rise, decay = random.uniform((20, 200), (150, 1200))
        envelope = (1 - np.exp(-lapses / rise)) * np.exp(-lapses / decay) * (1 - lapses / DISTANT_SAMPLES)
        shaking = (np.abs(tones) * np.cos(math.tau * lapses[:, None] * shares + np.angle(tones))).sum(axis=1)
        lean = wave.slowness_s_km * DISTANT_LEAN_KM_S
        direction = np.array([math.sqrt(1 - lean**2), -lean * north, -lean * east])[: len(site.channels), None]
        return np.asarray(size_m_s * site.amplification * direction * envelope * shaking)


def add(counts: Floats, at: int, signal: np.typing.NDArray[np.floating]) -> None:
    """Add the part of a signal that falls within the rows of `counts`, when it begins at their index `at`."""
    start, end = max(at, 0), min(at + signal.shape[1], counts.shape[1])
    if start < end:
        counts[:, start:end] += signal[:, start - at : end - at]


def _spike(random: np.random.Generator) -> Floats:
    """One to three samples, of either sign."""
    return np.asarray(_spread(random, SPIKE_SIZE) * random.choice((-1.0, 1.0), (1, random.integers(1, 4))))


def _spread(random: np.random.Generator, bounds: tuple[float, float]) -> float:
    return math.exp(random.uniform(math.log(bounds[0]), math.log(bounds[1])))
