"""From simulated waveforms, through the workers and the cataloguer, to the source."""

from collections import defaultdict
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from msgspec.structs import replace

from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.simulator import Simulator
from nodes.topology.earth import load_earth
from nodes.topology.loading import load_topology
from pipeline.association.catalog import Cataloguer
from pipeline.records import Measurement, Packet, Summary
from pipeline.simulation.scoring import compare
from pipeline.simulation.survey import Survey
from pipeline.source.amplitudes import source_amplitudes
from pipeline.source.mechanism import find_mechanisms
from pipeline.source.observations import Observations
from pipeline.source.spectra import fit_spectra
from pipeline.source.spectrum_settings import SpectrumSettings
from pipeline.source.tensor import invert_tensor

USUAL = SpectrumSettings()
LARGE = "duration_s: 400, events_per_hour: 130, timing: regular, mw_min: 1.8, mw_max: 3"
WRONG_MW = 0.3


class Holed(Simulator):
    """Every channel lacks the four seconds that end one second before each P."""

    def __init__(self, truth, *rest):
        super().__init__(*rest)
        self._arrivals = [each for event in truth.events for each in event.arrivals]

    def batches(self, step_s=None):
        for packets, tick in super().batches(step_s):
            yield [self._holed(each) for each in packets], tick

    def _holed(self, packet):
        samples = packet.samples.astype(float)
        times_s = np.arange(len(samples)) / packet.rate_hz
        for each in self._arrivals:
            if each.channel.station == packet.channel.station:
                samples[np.abs(times_s - (each.p_ns - packet.start_ns) / 1e9 + 3) < 2] = np.nan
        return Packet(packet.channel, packet.start_ns, packet.rate_hz, samples)


@cache
def observed(keys, holed=False):
    """Each true event that was found, with its observations."""
    with TemporaryDirectory() as scratch:
        Path(scratch, "t.yaml").write_text(f"simulator: {{seed: 31, {keys}}}")
        topology = load_topology(Path(scratch, "t.yaml"))
    network, model = load_earth(topology)
    truth, parts = Survey(topology.simulator, network, model).truth(), (topology.simulator, network, model, ["*.*.*.*"])
    cataloguer, events = Cataloguer(network, model, topology.associator, topology.locator), []
    measurements, summaries = defaultdict(list), defaultdict(list)

    def deliver(reports, complete_ns):
        cataloguer.add(reports)
        events.extend(event for each in cataloguer.advance(complete_ns) for event in each.events)
        for each in reports:
            if isinstance(each, Measurement):
                measurements[each.channel.sensor].append(each)
            elif isinstance(each, Summary):
                summaries[each.channel].append(each)

    source = Holed(truth, *parts) if holed else Simulator(*parts)
    assert not read_reports(source, picker_factory(topology.picker), deliver)
    common = {
        "network": network,
        "model": model,
        "start_ns": source.span_ns[0],
        "end_ns": source.span_ns[1],
        "summaries": dict(summaries),
        "measurements": {key: sorted(own, key=lambda each: each.time_ns) for key, own in measurements.items()},
    }
    return [
        (m.true, Observations(origin=m.found.origin, others=[e.origin for e in events if e is not m.found], **common))
        for m in compare(truth, events).matches
    ]


def fitted(keys, holed=False):
    return [(true, fit_spectra(seen, USUAL)) for true, seen in observed(keys, holed)]


def mw_errors(results):
    return np.array([abs(each.mw.value - true.mw) for true, each in results if each.mw.value is not None])


@pytest.mark.parametrize(
    "keys",
    [
        LARGE,
        "duration_s: 400",
        "layout: volume, aperture_km: 0.015, duration_s: 0.8",
        "stations: 6, vertical_only: 6, duration_s: 500, mw_min: 1",
    ],
    ids=["large", "small", "acoustic", "vertical"],
)
def test_mw(keys):
    results = fitted(keys)
    errors = mw_errors(results)
    assert len(errors) >= max(8, 0.75 * len(results))
    assert np.median(errors) < 0.1
    assert errors.max() < WRONG_MW


def test_resolved_corners():
    errors = [each.s.corner_hz.value / true.corner_hz - 1 for true, each in fitted(LARGE) if each.s.stress_drop_pa]
    assert len(errors) >= 8
    assert np.median(np.abs(errors)) < 0.2


def test_a_corner_above_the_band_is_a_bound_and_gives_no_stress_drop():
    beyond = [(true, each) for true, each in fitted("duration_s: 400") if true.corner_hz > 50 and each.s.corner_hz]
    assert len(beyond) >= 5
    for true, each in beyond:
        assert each.s.corner_bound == "above"
        assert each.s.corner_hz.value < true.corner_hz
        for figures in (each.s, *(own.figures for own in each.stations if own.phase == "S")):
            assert figures.stress_drop_pa is figures.radius_m is figures.slip_m is figures.energy_j is None


def test_a_second_after_a_gap_mw_is_right_or_absent():
    results = fitted(LARGE, holed=True)
    assert len(results) >= 8
    assert mw_errors(results).max(initial=0) < WRONG_MW


def test_clipped_stations_are_left_out():
    results = fitted(LARGE + ", faults: {clip_counts: 30000}")
    assert sum(own.reason == "clipped" for _, each in results for own in each.stations) > 20
    assert len(mw_errors(results)) >= 8
    assert mw_errors(results).max() < WRONG_MW


def test_in_the_coda_of_another_event_mw_is_right_or_absent():
    results = fitted("events_per_hour: 1800, mw_min: 0.8, mw_max: 2.6, b_value: 0.5, duration_s: 100")
    assert any(own.reason == "overlapped by another event" for _, each in results for own in each.stations)
    assert len(mw_errors(results)) >= 15
    assert mw_errors(results).max() < WRONG_MW


def test_without_responses_or_waveforms_mw_says_why():
    _, seen = observed(LARGE)[0]
    bare = tuple(replace(each, components=(), response=None) for each in seen.network.stations)
    deaf = replace(seen, network=replace(seen.network, stations=bare, instruments=()))
    for case, reason in (
        (deaf, "no instrument response"),
        (replace(seen, measurements={}, summaries={}), "no waveforms"),
    ):
        mw = fit_spectra(case, USUAL).mw
        assert (mw.value, mw.reason) == (None, reason)
        assert source_amplitudes(case, USUAL) == []


def test_density_and_radiation_scale_the_moment():
    _, seen = observed(LARGE)[0]
    other = fit_spectra(seen, SpectrumSettings(density_kg_m3=5400, s_radiation=0.31))
    assert other.s.moment_n_m.value == pytest.approx(4 * fit_spectra(seen, USUAL).s.moment_n_m.value)


def test_amplitudes_tell_an_explosion_from_a_shear_source():
    shares = defaultdict(list)
    for true, seen in observed("stations: 20, duration_s: 400, mw_min: 1.2, mw_max: 2, explosion_share: 0.5"):
        amplitudes = source_amplitudes(seen, USUAL)
        if tensor := invert_tensor(amplitudes, find_mechanisms(seen, amplitudes)[0])[0]:
            shares[true.plane_deg is None].append(tensor.isotropic)
    assert min(len(shares[True]), len(shares[False])) >= 3
    assert min(shares[True]) > 0.5 > 0.3 > np.abs(shares[False]).max()
