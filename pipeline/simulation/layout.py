"""Made-up networks."""

import math

import numpy as np
from msgspec.structs import replace

from pipeline.earth.frame import Frame
from pipeline.earth.stations import Network, Station
from pipeline.errors import InputError
from pipeline.records import Floats
from pipeline.simulation.chance import Draw, generator
from pipeline.simulation.scales import simulated_response
from pipeline.simulation.settings import SimulatorSettings

NETWORK_CODE = "XX"
FIELD = Frame(40.0, -118.0)
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
"""Points turned by this angle cover a disc or a sphere evenly (Vogel 1979)."""
RELIEF, MAX_RELIEF_KM = 0.06, 1.5
BOREHOLE, MAX_BOREHOLE_KM = 0.06, 0.6
"""Relief and the deepest borehole, in apertures and at most."""


def layout(settings: SimulatorSettings) -> Network:
    """Stations are named A01, A02 ... D01 ... clockwise from north, a quarter of them to a letter."""
    random, count = generator(settings.seed, Draw.LAYOUT), settings.stations
    inside = settings.layout == "volume"
    places = _sphere(count, random) if inside else _disc(count, random)
    widest = max(float(np.linalg.norm(places - place, axis=1).max()) for place in places)
    places *= settings.aperture_km / (widest or 1.0)
    places = places[np.argsort(np.arctan2(places[:, 0], places[:, 1]) % math.tau)]
    burials_km = np.zeros(count)
    if not inside:
        holes = count // 8 if settings.boreholes is None else settings.boreholes
        if holes > count:
            raise InputError(f"simulator.boreholes: {holes} is more than the {count} stations")
        deepest_km = min(BOREHOLE * settings.aperture_km, MAX_BOREHOLE_KM)
        burials_km[random.choice(count, holes, replace=False)] = deepest_km * random.uniform(0.4, 1, holes)
        places[:, 2] = burials_km - _hills_km(places, settings.aperture_km, random)
    quarters = [4 * index // count for index in range(count)]
    codes = [f"{'ABCD'[quarter]}{index - quarters.index(quarter) + 1:02d}" for index, quarter in enumerate(quarters)]
    stations = (
        Station(NETWORK_CODE, code, x_km, y_km, depth_km, burial_km)
        for code, (x_km, y_km, depth_km), burial_km in zip(codes, places.tolist(), burials_km.tolist(), strict=True)
    )
    network = Network(Frame(local=True) if inside else FIELD, tuple(stations))
    response = simulated_response(settings, network)
    return Network(network.frame, tuple(replace(each, response=response) for each in network.stations))


def _disc(count: int, random: np.random.Generator) -> Floats:
    turns, radii = GOLDEN_ANGLE * np.arange(count), np.sqrt(np.arange(count) / count)
    flat = np.column_stack([radii * np.sin(turns), radii * np.cos(turns)])
    return np.column_stack([flat + random.normal(0, 0.25 / math.sqrt(count), (count, 2)), np.zeros(count)])


def _sphere(count: int, random: np.random.Generator) -> Floats:
    turns, heights = GOLDEN_ANGLE * np.arange(count), (2 * np.arange(count) + 1) / count - 1
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.sin(turns), radii * np.cos(turns), heights]) * random.uniform(0.7, 1, (count, 1))


def _hills_km(places: Floats, aperture_km: float, random: np.random.Generator) -> Floats:
    """Elevations from a few long waves, all above sea level."""
    waves = np.sin(places[:, :2] @ random.normal(0, 4 / aperture_km, (2, 3)) + random.uniform(0, math.tau, 3))
    return np.asarray(min(RELIEF * aperture_km, MAX_RELIEF_KM) * (1 + waves.mean(axis=1)) / 2)
