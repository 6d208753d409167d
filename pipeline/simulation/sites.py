"""What each simulated station is really like, which is more than its station file says."""

import logging
import math

from msgspec import Struct

from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import ChannelId
from pipeline.simulation.chance import Draw, generator
from pipeline.simulation.layout import NETWORK_CODE
from pipeline.simulation.scales import Scales
from pipeline.simulation.settings import SimulatorSettings

NOISE_SPREAD = 0.5
"""Of the natural log of the noise level: a factor of seven from the best site in twenty to the worst."""
BURIED_NOISE = 0.4
AMPLIFICATION_SPREAD = 0.5
"""Of the natural log of the site's amplification, per unit of scattering."""


class Site(Struct, frozen=True, kw_only=True):
    index: int
    """In the network."""
    channels: tuple[ChannelId, ...]
    """Up, and then north and east if it has them."""
    at_surface: bool
    amplification: float
    noise_counts: float
    """RMS on each component."""
    delays_s: tuple[float, float]
    """Of P and S, on top of the station file's corrections."""
    miswired: bool
    """Reversed, and the station file does not say so."""
    sign: int
    """Of the vertical's counts when the ground moves up."""
    dead: tuple[bool, ...]


def make_sites(settings: SimulatorSettings, scales: Scales, network: Network, model: VelocityModel) -> list[Site]:
    channels, faults = _channels(settings, scales, network), settings.faults
    every = [channel for group in channels.values() for channel in group]
    _at_most("faults.dead_channels", faults.dead_channels, len(every), "channels")
    _at_most("faults.reversed_stations", faults.reversed_stations, len(channels), "stations")
    wiring = generator(settings.seed, Draw.WIRING)
    dead = {every[number] for number in wiring.permutation(len(every))[: faults.dead_channels]}
    miswired = wiring.permutation(list(channels))[: faults.reversed_stations].tolist()
    sites = []
    for index, group in channels.items():
        station = network.stations[index]
        vp_km_s, vs_km_s = (float(model.velocity_km_s(phase, station.depth_km)) for phase in ("P", "S"))
        # Within one sample's travel of the surface, its reflection is part of the pulse.
        at_surface = settings.layout == "surface" and station.burial_km < vs_km_s / scales.rate_hz
        noise, amplification, delay = generator(settings.seed, Draw.SITE, index).normal(size=3).tolist()
        shelter = BURIED_NOISE if settings.layout == "surface" and not at_surface else 1.0
        site = Site(
            index=index,
            channels=group,
            at_surface=at_surface,
            amplification=math.exp(AMPLIFICATION_SPREAD * settings.scattering * amplification),
            noise_counts=scales.noise_m_s * scales.response.gain * shelter * math.exp(NOISE_SPREAD * noise),
            delays_s=(faults.delay_s * delay, faults.delay_s * delay * vp_km_s / vs_km_s),
            miswired=index in miswired,
            sign=network.upward_sign(group[0], scales.start_ns) * (-1 if index in miswired else 1),
            dead=tuple(channel in dead for channel in group),
        )
        sites.append(site)
    return sites


def _channels(settings: SimulatorSettings, scales: Scales, network: Network) -> dict[int, tuple[ChannelId, ...]]:
    count, single = len(network.stations), settings.vertical_only
    _at_most("vertical_only", single, count, "stations")
    # SEED band codes of short-period sensors.
    band = "G" if scales.rate_hz >= 1000 else "D" if scales.rate_hz >= 250 else "E" if scales.rate_hz >= 80 else "S"
    channels = {}
    for index, station in enumerate(network.stations):
        letters = "Z" if (index + 1) * single // count > index * single // count else "ZNE"
        group = tuple(ChannelId(station.network or NETWORK_CODE, station.code, "", f"{band}H{to}") for to in letters)
        if network.find(group[0], scales.start_ns) == index:
            channels[index] = group
        else:
            logging.getLogger(__name__).warning("%s is not simulated: it stands in several places", station.name)
    if not channels:
        raise InputError("simulator: no station of the station file stands in one place only")
    return channels


def _at_most(key: str, wanted: int, count: int, things: str) -> None:
    if wanted > count:
        raise InputError(f"simulator.{key}: {wanted} is more than the {count} {things}")
