"""From simulated waveforms, through the workers and the cataloguer, to mechanisms and tensors."""

import numpy as np
import pytest

from benchmarks.simulated import run
from pipeline.sizes import Plane
from pipeline.source.reversals import reversed_stations
from tests.pipeline.source.radiated import kagan_deg

SOURCES = "explosion_share: 0.2, faults: {reversed_stations: 1}"
NETWORKS = {
    "surface": "stations: 20, duration_s: 600, events_per_hour: 240, mw_min: 0.8, mw_max: 2",
    "volume": "layout: volume, aperture_km: 0.015, stations: 18, duration_s: 3, mw_min: -3.6, mw_max: -3",
}


@pytest.fixture(scope="module", params=NETWORKS)
def matches(request):
    return run(f"{NETWORKS[request.param]}, {SOURCES}", seed=21)[0].matches


def test_mechanisms_of_15_polarities_are_within_15_degrees(matches):
    angles = [
        kagan_deg(Plane(*each.true.plane_deg), found.planes[0])
        for each in matches
        for found in each.found.size.mechanisms[:1]
        if each.true.plane_deg and found.polarities >= 15
    ]
    assert len(angles) >= 15
    assert np.median(angles) <= 15


def test_explosions_and_shear_are_told_apart(matches):
    shares = {True: [], False: []}
    for each in matches:
        if each.found.size.tensor:
            shares[each.true.plane_deg is None].append(each.found.size.tensor.isotropic)
    assert len(shares[True]) >= 2
    assert len(shares[False]) >= 15
    assert np.abs(shares[False]).max() < 0.5 < min(shares[True])


def test_pure_shear_seldom_has_an_isotropic_share_beyond_twice_its_error(matches):
    tensors = [each.found.size.tensor for each in matches if each.true.plane_deg and each.found.size.tensor]
    assert np.mean([abs(each.isotropic) <= 2 * each.isotropic_error for each in tensors]) >= 0.9


def test_the_reversed_station_alone_is_named(matches):
    agreement = {}
    for each in matches:
        truth = {true.channel.station: true.first_motion for true in each.true.arrivals}
        for pick in (arrival.pick for arrival in each.found.origin.arrivals if arrival.pick.phase == "P"):
            name = f"{pick.channel.network}.{pick.channel.station}"
            agreement[name] = agreement.get(name, 0) + pick.first_motion * truth[pick.channel.station]
    named = reversed_stations(each.found.size.mechanisms for each in matches)
    assert [each.station for each in named] == [min(agreement, key=agreement.get)]
