"""One phase of one quake at one site, in counts: a direct pulse and the scattered waves that trail it."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.records import PHASES, Floats, Phase
from pipeline.simulation.chance import Draw, generator
from pipeline.simulation.quakes import Paths, Quake
from pipeline.simulation.recorder import Singles, random_frames, recording
from pipeline.simulation.scales import Scales
from pipeline.simulation.sites import Site

OVERSAMPLING = 4
"""Pulses are built at this multiple of the rate, where the anti-alias filter leaves too little to ring."""
MIN_PULSE, MAX_RINGING, MAX_PULSE = 128, 512, 8192
HOP = 64
"""Samples between the frames of a coda, each with the spectrum of its lapse time."""
CODA_REFERENCE, CODA_Q_EXPONENT = 0.1, 0.8
"""Coda Q is stated at this share of the sample rate and grows with this power of frequency, as in active crust."""
TRAIL_SAMPLES, TRAIL_SHARE = 8.0, 0.08
"""Forward-scattered energy decays in this many samples plus this share of the travel time."""
BACKSCATTER = {"P": 4.0, "S": 1.0}
"""Scattering rate over the coda's loss rate, per unit of scattering. The far stronger S feeds the P coda."""
SPREAD = {"P": (0.5, 0.25, 0.25), "S": (0.2, 0.4, 0.4)}
"""Shares of scattered energy up, north and east at the surface. Inside rock they are equal."""
FAINT = 0.2
"""A coda fades out once its RMS is this share of the noise's."""
MAX_CODA_SAMPLES, MAX_CODA_CROSSINGS = 16_384, 6


class Train(NamedTuple):
    first: int
    """Index of the first sample at or after the arrival. Nothing comes before it."""
    counts: Singles
    """A row for each component."""


class Waves:
    def __init__(self, scales: Scales, scattering: float) -> None:
        self._scales, self._scattering = scales, scattering
        self._max_coda = max(MAX_CODA_SAMPLES, math.ceil(MAX_CODA_CROSSINGS * scales.crossing_s * scales.rate_hz))
        self.max_samples = self._max_coda + 2 * HOP + MAX_PULSE
        slowest = min(-real for real, _ in scales.response.poles)
        self._ringing = min(5 * scales.rate_hz / slowest, MAX_RINGING)
        self._filters = lru_cache(self._make_filters)
        shares = np.maximum(np.fft.rfftfreq(2 * HOP), 0.25 / HOP)
        self._losses = self._loss(shares).astype(np.float32)
        self._loss_rate, self._slow_loss = (float(self._loss(np.array(each))) for each in (CODA_REFERENCE, 0.02))

    def coda_q(self, frequency_hz: float | Floats) -> Floats:
        share = np.asarray(frequency_hz) / (CODA_REFERENCE * self._scales.rate_hz)
        return np.asarray(self._scales.coda_q * share**CODA_Q_EXPONENT)

    def direct(self, quake: Quake, phase: Phase, paths: Paths, row: int, site: Site) -> Train:
        first, pulse = self._pulse(quake, phase, paths, row)
        plateau = math.sqrt(1 - self._scattering) * paths.plateau_m_s[row, : len(site.channels), None]
        return Train(first, (plateau * pulse).astype(np.float32))

    def train(self, quake: Quake, phase: Phase, paths: Paths, row: int, site: Site) -> Train:
        if not self._scattering:
            return self.direct(quake, phase, paths, row, site)
        first, pulse = self._pulse(quake, phase, paths, row)
        impulses = self._scatter(quake, phase, paths, row, site, math.sqrt(pulse @ pulse))
        impulses[:, 0] = math.sqrt(1 - self._scattering) * paths.plateau_m_s[row, : len(site.channels)]
        length = impulses.shape[1] + len(pulse)
        size = _fast_size(length)
        spectra = np.fft.rfft(impulses, size)
        spectra *= np.fft.rfft(pulse.astype(np.float32), size)
        return Train(first, np.asarray(np.fft.irfft(spectra)[:, :length], np.float32))

    def _pulse(self, quake: Quake, phase: Phase, paths: Paths, row: int) -> tuple[int, Floats]:
        """Brune's (1970) pulse for a unit plateau, attenuated and recorded, from its first sample on."""
        rate_hz, corner_hz = self._scales.rate_hz, quake.corners_hz[PHASES.index(phase)]
        arrival_s, t_star_s = float(paths.arrival_s[row]), float(paths.travel_s[row]) / self._scales.q
        first = math.ceil(arrival_s * rate_hz)
        needed = max(self._ringing, rate_hz * (2 / corner_hz + 15 * t_star_s), MIN_PULSE)
        s, attenuation, instrument = self._filters(min(2 ** math.ceil(math.log2(needed)), MAX_PULSE))
        spectrum = np.exp(t_star_s * attenuation + (first / rate_hz - arrival_s) * s)
        spectrum *= instrument / (1 + s * (1 / (math.tau * corner_hz))) ** 2
        return first, np.fft.irfft(spectrum)[::OVERSAMPLING]

    def _make_filters(self, samples: int) -> tuple[NDArray[np.complex128], ...]:
        """Laplace's s, the log of attenuation per second of t*, and the response to displacement."""
        size, rate_hz = OVERSAMPLING * samples, self._scales.rate_hz
        frequency_hz = np.fft.rfftfreq(size, 1 / (OVERSAMPLING * rate_hz))
        # Folding the cepstrum gives the minimum phase. Absorption ends at the Nyquist frequency,
        # or dispersion from frequencies that nobody records would hold the onset back.
        cepstrum = np.fft.irfft(-np.pi * np.minimum(frequency_hz, rate_hz / 2))
        cepstrum[1 : size // 2] *= 2
        cepstrum[size // 2 + 1 :] = 0
        s = 2j * np.pi * frequency_hz
        return s, np.fft.rfft(cepstrum), s * recording(self._scales, frequency_hz) * OVERSAMPLING * rate_hz

    def _scatter(self, quake: Quake, phase: Phase, paths: Paths, row: int, site: Site, counts: float) -> Singles:
        """The plateau that scattering brings in each sample after the arrival; `counts` is a unit pulse's norm."""
        travel = max(float(paths.travel_s[row]) * self._scales.rate_hz, 1.0)
        trail = TRAIL_SAMPLES + TRAIL_SHARE * travel
        mean, own = float(paths.mean_plateau_m_s[row]) ** 2, float(paths.plateau_m_s[row] @ paths.plateau_m_s[row])
        # Waves scattered forward remember half of the radiation pattern, and those scattered back, none.
        forward = self._scattering * (mean + own) / 2 / trail
        backward = self._scattering * mean * BACKSCATTER[phase] * 2 * self._loss_rate
        if phase == "P":
            length = 1.5 * travel + 4 * trail  # by then it lies under the S coda
        else:
            level = backward / 3 * (counts / (FAINT * site.noise_counts)) ** 2
            length = max(travel / 2, 6 * trail)
            while length < self._max_coda and level * _sato(length / travel) > math.exp(
                min(2 * self._slow_loss * length, 100)
            ):
                length *= 1.2
        hops = math.ceil(min(length, self._max_coda) / HOP)
        lapses = np.arange(hops * HOP, dtype=np.float32) + 0.5
        power = forward * np.exp(lapses * (-1 / trail)) + backward * _sato(lapses * (1 / travel))
        fade = np.minimum(1, lapses[::-1] * (5 / len(lapses)))
        decay = np.exp(np.arange(0, -(hops + 1) * HOP, -HOP, dtype=np.float32)[:, None] * self._losses)
        random = generator(*quake.key, Draw.CODA, site.index, PHASES.index(phase))
        frames = random_frames(random, decay, len(site.channels))
        impulses = (frames[:, :-1, HOP:] + frames[:, 1:, :HOP]).reshape(len(frames), -1)
        shares = np.array(SPREAD[phase] if site.at_surface else (1 / 3,) * 3, np.float32)[: len(frames), None]
        impulses *= np.sqrt(shares * power) * fade
        return impulses

    def _loss(self, shares: Floats) -> Floats:
        """Of the coda's amplitude in one sample, πf/Q (Aki and Chouet 1975), at these shares of the sample rate."""
        return np.asarray(np.pi * shares / self.coda_q(shares * self._scales.rate_hz))


def _sato(late: float | Singles) -> NDArray[np.floating]:
    """Sato's (1977) single-scattering energy, this many travel times after the arrival. It tends to 2/t²."""
    return np.log1p(2 / late) / (1 + late)


def _fast_size(length: int) -> int:
    power = 1 << (length - 1).bit_length()
    return next(size for size in (power * 5 // 8, power * 3 // 4, power) if size >= length)
