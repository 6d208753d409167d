"""The settings that were left unset, derived from the network's size."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np
from msgspec import Struct

from pipeline.earth.model import VelocityModel
from pipeline.earth.response import Response
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, NS_PER_S
from pipeline.simulation.settings import SimulatorSettings

USUAL_RATE_HZ = 100.0
RATE_KM_HZ = 450.0
"""Rate times aperture at which P takes some 100 samples to cross the network."""
SAMPLES = 60_000
CROSSINGS_PER_EVENT = 8
"""Leaves most events clear of each other, and some overlapping."""
NOISE_M_S = 1e-7
"""A fair rural site at 100 Hz. Other rates keep its spectral density."""
NOISE_COUNTS = 30.0
PERIOD_SAMPLES = 100
SHALLOW_Q, SHALLOW_APERTURE_KM, Q_GROWTH = 100.0, 10.0, 0.7
"""Longer rays run through sounder rock: Q is 500 in a 100 km network."""
SOURCE_DEPTH, MAX_SOURCE_DEPTH_KM = 0.3, 10.0
SOURCE_RADIUS = 0.3
"""Of the source region, in apertures; crustal earthquakes stay shallow however wide the network is."""


class Scales(Struct, frozen=True, kw_only=True):
    start_ns: int
    rate_hz: float
    samples: int
    aperture_km: float
    crossing_s: float
    """S across the aperture, at the sources' velocity."""
    centre_km: tuple[float, float, float]
    radius_km: float
    half_height_km: float
    events_per_hour: float
    q: float
    coda_q: float
    noise_m_s: float
    response: Response

    def time_ns(self, time_s: float) -> int:
        """From seconds after the first sample."""
        return self.start_ns + round(time_s * NS_PER_S)

    def sample_ns(self, index: int) -> int:
        top, bottom = self.rate_hz.as_integer_ratio()  # exact, however long the record
        return self.start_ns + index * NS_PER_S * bottom // top

    def index(self, time_ns: int) -> int:
        """Of the first sample at or after a time, kept within the record."""
        top, bottom = self.rate_hz.as_integer_ratio()
        return min(max(-((self.start_ns - time_ns) * top // (NS_PER_S * bottom)), 0), self.samples)


def derive_scales(settings: SimulatorSettings, network: Network, model: VelocityModel) -> Scales:
    aperture_km = network.aperture_km or settings.aperture_km
    rate_hz, noise_m_s, response = _recording(settings, aperture_km)
    radius_km = SOURCE_RADIUS * aperture_km if settings.radius_km is None else settings.radius_km
    x_km, y_km, level_km = network.positions_km.mean(axis=0).tolist()
    below_km = 0.0 if settings.layout == "volume" else min(SOURCE_DEPTH * aperture_km, MAX_SOURCE_DEPTH_KM)
    centre_km = settings.centre_km or (x_km, y_km, level_km + below_km)
    half_height_km = 0.7 * radius_km
    if settings.layout == "surface":
        ground_km = float(np.mean([station.depth_km - station.burial_km for station in network.stations]))
        if centre_km[2] < ground_km:
            raise InputError(f"simulator.centre_km: depth {centre_km[2]:g} km is above the ground, {ground_km:.3g} km")
        half_height_km = min(half_height_km, (centre_km[2] - ground_km) / 2)
    crossing_s = aperture_km / float(model.velocity_km_s("S", centre_km[2]))
    q = settings.q or SHALLOW_Q * max(1.0, aperture_km / SHALLOW_APERTURE_KM) ** Q_GROWTH
    start = settings.start if settings.start.tzinfo else settings.start.replace(tzinfo=UTC)
    start_ns = (start - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1) * 1000
    samples = max(1, round(settings.duration_s * rate_hz)) if settings.duration_s else SAMPLES
    if not -END_OF_TIME_NS < start_ns < END_OF_TIME_NS - samples / rate_hz * NS_PER_S:
        raise InputError("simulator.start and duration_s: the record must lie between the years 1678 and 2262")
    per_hour = settings.events_per_hour
    return Scales(
        start_ns=start_ns,
        rate_hz=rate_hz,
        samples=samples,
        aperture_km=aperture_km,
        crossing_s=crossing_s,
        centre_km=centre_km,
        radius_km=radius_km,
        half_height_km=half_height_km,
        events_per_hour=3600 / (CROSSINGS_PER_EVENT * crossing_s) if per_hour is None else per_hour,
        q=q,
        coda_q=settings.coda_q or 2 * q,
        noise_m_s=noise_m_s,
        response=response,
    )


def simulated_response(settings: SimulatorSettings, network: Network) -> Response:
    return _recording(settings, network.aperture_km or settings.aperture_km)[2]


def _recording(settings: SimulatorSettings, aperture_km: float) -> tuple[float, float, Response]:
    """The sample rate, the noise in m/s and the geophone."""
    rate_hz = float(settings.rate_hz or _round_up(max(USUAL_RATE_HZ, RATE_KM_HZ / aperture_km)))
    noise_m_s = settings.noise_m_s or NOISE_M_S * math.sqrt(rate_hz / USUAL_RATE_HZ)
    period_s, gain = settings.period_s or PERIOD_SAMPLES / rate_hz, settings.gain or NOISE_COUNTS / noise_m_s
    return rate_hz, noise_m_s, Response.geophone(period_s, settings.damping, gain)


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value)
