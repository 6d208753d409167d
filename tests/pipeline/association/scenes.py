"""Onsets made from straight rays in a uniform earth, so that the truth owes nothing to the product."""

import math

import numpy as np

from pipeline.association.catalog import Cataloguer
from pipeline.association.settings import AssociatorSettings
from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network, Station
from pipeline.location.settings import LocatorSettings
from pipeline.records import END_OF_TIME_NS, ChannelId, Onset, Summary

START_NS = 1_700_000_000 * 10**9
SPEEDS_KM_S = {"P": 5.0, "S": 5.0 / 1.7}
PLACES_KM = [(0, 0.5), (4, 1), (-3, 3), (-4, -2), (1, -4), (2, 4.5), (-1.5, -1), (4.5, -3), (-5, 0.8), (2, -1.2)]
SOURCE = (0.7, -0.4, 3.0)
GEOGRAPHIC = Frame(40, 10)


def network_at(places=PLACES_KM, frame=GEOGRAPHIC):
    return Network(frame, tuple(Station("XX", f"S{i}", *map(float, (*row, 0)[:3])) for i, row in enumerate(places)))


NETWORK = network_at()


def ns(time_s):
    return START_NS + round(time_s * 1e9)


def channel(station, code="HHZ"):
    return ChannelId(station.network, station.code, "", code)


def travel_s(station, source, phase):
    return math.dist(source, (station.x_km, station.y_km, station.depth_km)) / SPEEDS_KM_S[phase]


def onset(station, time_s, strength=12.0, s_lean=-2.0, code="HHZ", **fields):
    usual = {"sigma_s": 0.01, "amplitude": 30 * strength, "frequency_hz": 15.0}
    return Onset(channel(station, code), ns(time_s), strength=strength, s_lean=s_lean, **usual | fields)


def arrivals(time_s, source=SOURCE, stations=NETWORK.stations, phases="PS", error_s=0.005, **fields):
    rng = np.random.default_rng(0)
    return [
        onset(
            station,
            time_s + travel_s(station, source, phase) + rng.normal(0, error_s),
            s_lean=2.0 if phase == "S" else -2.0,
            **fields,
        )
        for station in stations
        for phase in phases
    ]


def background(start_s, end_s, stations=NETWORK.stations, per_s=0.1, seed=0):
    """Stations that listen, and the weak onsets that noise gives them."""
    rng, reports = np.random.default_rng(seed), []
    for station in stations:
        edges = [*np.arange(start_s, end_s, 10.24), end_s]
        reports += [
            Summary(channel(station), ns(edges[i]), ns(edges[i + 1]), 100.0, "live", 30.0, 100.0)
            for i in range(len(edges) - 1)
        ]
        for time_s in rng.uniform(start_s, end_s, rng.poisson(per_s * (end_s - start_s))):
            reports.append(onset(station, time_s, 2.8 + rng.exponential(0.35), rng.normal(-0.5), sigma_s=0.03))
    return reports


def cataloguer(network=NETWORK, resume_ns=None, **settings):
    return Cataloguer(network, VelocityModel(), AssociatorSettings(**settings), LocatorSettings(), resume_ns)


def catalogue(reports, network=NETWORK, **settings):
    """The events and the disturbances."""
    own = cataloguer(network, **settings)
    own.add(reports)
    findings = list(own.advance(END_OF_TIME_NS))
    return [e for each in findings for e in each.events], [d for each in findings for d in each.disturbances]


def assert_found(events, truths, within_km=0.3):
    """Exactly these pairs of origin time and source, in order."""
    assert len(events) == len(truths)
    for event, (time_s, source) in zip(events, truths, strict=True):
        origin = event.origin
        assert math.dist(source, (origin.x_km, origin.y_km, origin.depth_km)) < within_km
        assert abs(origin.time_ns - ns(time_s)) / 1e9 < within_km / SPEEDS_KM_S["S"]
