"""Waveforms against textbook formulas, measured from the samples alone."""

import numpy as np
import pytest
from obspy.imaging.beachball import MomentTensor, aux_plane, mt2plane
from obspy.signal.invsim import corn_freq_2_paz, paz_to_freq_resp

from pipeline.earth.frame import Frame
from pipeline.earth.model import Layer, VelocityModel
from pipeline.earth.stations import Network, Station
from pipeline.simulation.layout import layout
from pipeline.simulation.settings import SimulatorSettings
from pipeline.simulation.survey import Survey

VP, VS, DENSITY = 5000, 5000 / 1.7, 2700
CLEAN = {"timing": "regular", "events_per_hour": 60, "noise_m_s": 1e-13, "gain": 1e10, "scattering": 0.0}


def simulate(network=None, model=None, **keys):
    settings = SimulatorSettings(**keys)
    network = network or layout(settings)
    return Survey(settings, network, model or VelocityModel()), network


def window(survey, channel, start_ns, samples):
    """Counts about the offset that they have before the first event."""
    (packet,) = survey.packets(channel, start_ns, start_ns + round(samples * 1e9 / survey.scales.rate_hz))
    (quiet,) = survey.packets(channel, 0, survey.scales.sample_ns(100))
    return packet.samples - np.median(quiet.samples)


def displacement_spectrum(survey, counts):
    """From 1 to 20 Hz, with the response taken out by ObsPy."""
    paz = corn_freq_2_paz(1.0, damp=0.7)
    response, hz = paz_to_freq_resp(paz["poles"], paz["zeros"], 1e10, 0.01, counts.shape[-1], freq=True)
    band = (hz >= 1) & (hz <= 20)
    return hz[band], np.fft.rfft(counts)[..., band] * 0.01 / (2j * np.pi * hz * response)[band]


def radiation(plane_deg, takeoff, azimuth):
    """P, SV and SH: Aki and Richards 2002, equations 4.89 to 4.91."""
    sin, cos, i = np.sin, np.cos, takeoff
    strike, d, r = np.radians(plane_deg)
    a = azimuth - strike
    p = cos(r) * (sin(d) * sin(i) ** 2 * sin(2 * a) - cos(d) * sin(2 * i) * cos(a))
    p += sin(r) * (sin(2 * d) * (cos(i) ** 2 - sin(i) ** 2 * sin(a) ** 2) + cos(2 * d) * sin(2 * i) * sin(a))
    sv = sin(r) * (cos(2 * d) * cos(2 * i) * sin(a) - sin(2 * d) * sin(2 * i) * (1 + sin(a) ** 2) / 2)
    sv += cos(r) * (sin(d) * sin(2 * i) * sin(2 * a) / 2 - cos(d) * cos(2 * i) * cos(a))
    sh = cos(r) * (cos(d) * cos(i) * sin(a) + sin(d) * sin(i) * cos(2 * a))
    sh += sin(r) * (cos(2 * d) * cos(i) * cos(a) - sin(2 * d) * sin(i) * sin(2 * a) / 2)
    return p, sv, sh


@pytest.mark.parametrize("kind", ["surface", "volume"])
def test_spectra_and_directions_are_those_of_a_brune_double_couple(kind):
    keys = {"layout": kind, "aperture_km": 60, "q": 300, "mw_min": 2, "mw_max": 2.5, "duration_s": 200}
    survey, network = simulate(**CLEAN, **keys)
    checked = 0
    for event in survey.true_events():
        for site, at, station in zip(survey.sites, event.arrivals, network.stations, strict=True):
            east, north, down = 1000 * (network.positions_km[site.index] - (event.x_km, event.y_km, event.depth_km))
            range_m, azimuth = np.linalg.norm((east, north, down)), np.arctan2(east, north)
            takeoff = np.arccos(down / range_m)
            p, sv, sh = radiation(event.plane_deg, takeoff, azimuth)
            assert at.compression == (p > 0)
            assert at.first_motion == np.sign(p * (1 if site.at_surface else -down))
            factor = 2 if kind == "surface" and not station.burial_km else 1
            phases = (at.p_ns, VP, event.p_corner_hz, abs(p)), (at.s_ns, VS, event.corner_hz, np.hypot(sv, sh))
            for time_ns, velocity, corner_hz, share in phases:
                assert (time_ns - event.time_ns) / 1e9 == pytest.approx(range_m / velocity, abs=1e-7)
                if at.s_ns - at.p_ns < 1.5e9 or share < 0.2:
                    continue
                counts = np.array([window(survey, channel, time_ns, 128) for channel in site.channels])
                hz, spectra = displacement_spectrum(survey, counts)
                plateau = factor * share * 10 ** (1.5 * event.mw + 9.1) / (4 * np.pi * DENSITY * velocity**3 * range_m)
                expected = plateau * np.exp(-np.pi * hz * range_m / velocity / 300) / (1 + (hz / corner_hz) ** 2)
                assert np.linalg.norm(spectra, axis=0) == pytest.approx(expected, rel=0.03)
                if velocity == VS and abs(sh) > 0.2:
                    transverse = counts[2] * np.cos(azimuth) - counts[1] * np.sin(azimuth)
                    assert np.sign(transverse[np.argmax(abs(transverse) > 0.2 * abs(transverse).max())]) == np.sign(sh)
                checked += 1
    assert checked > 30


@pytest.mark.parametrize(
    "keys",
    [
        {"aperture_km": 10, "mw_min": 1.5, "duration_s": 300},
        {"aperture_km": 100, "mw_min": 2.0, "duration_s": 300},
        {"aperture_km": 0.015, "layout": "volume", "mw_min": -4, "duration_s": 0.5, "events_per_hour": 36_000},
    ],
)
def test_motion_starts_at_the_true_time_with_the_true_polarity(keys):
    survey, _ = simulate(**CLEAN | keys, mw_max=keys["mw_min"] + 0.2)
    period_ns, lags = 1e9 / survey.scales.rate_hz, []
    for event in survey.true_events():
        for at in event.arrivals:
            counts = window(survey, at.channel, at.p_ns - round(20 * period_ns), 30)
            assert not counts[:20].any()
            if (peak := abs(counts).max()) > 200:
                first = np.argmax(abs(counts) > 0.02 * peak)
                assert np.sign(counts[first]) == at.first_motion
                lags.append(first - 20)
    assert len(lags) > 20
    assert max(lags) <= 2
    assert np.median(lags) <= 1


def test_delays_of_a_fraction_of_a_sample_are_kept():
    stations = tuple(Station("XX", f"S{tenths}", 0, 0, 0, p_correction_s=tenths / 1000) for tenths in range(10))
    survey, _ = simulate(Network(Frame(), stations), **CLEAN, mw_min=1.5, mw_max=1.5, duration_s=60, explosion_share=1)
    (event,) = survey.true_events()
    counts = np.array([window(survey, at.channel, event.arrivals[0].p_ns, 64) for at in event.arrivals])
    hz, spectra = displacement_spectrum(survey, counts)
    delays_s = np.median(-np.angle(spectra / spectra[0]) / (2 * np.pi * hz), axis=1)
    assert delays_s == pytest.approx(np.arange(10) / 1000, abs=1e-4)


def test_explosions_push_outward_and_have_no_direct_s():
    survey, _ = simulate(**CLEAN, explosion_share=1, mw_min=1, boreholes=0, duration_s=60)
    (event,) = survey.true_events()
    assert event.plane_deg is None
    assert all(at.first_motion == 1 and at.s_snr < 1e-6 * at.p_snr for at in event.arrivals)


def test_head_waves_leave_downward_and_arrive_from_below():
    model = VelocityModel((Layer(0, 5, 3), Layer(10, 6.5, 3.9)))
    network = Network(Frame(), (Station("XX", "FAR", 80, 0, 0.5, burial_km=0.5),))
    keys = {"centre_km": (0, 0, 4.5), "radius_km": 0, "explosion_share": 1, "mw_min": 2, "duration_s": 70}
    (event,) = simulate(network, model, **CLEAN, **keys)[0].true_events()
    (at,) = event.arrivals
    assert (at.p_ns - event.time_ns) / 1e9 == pytest.approx(80 / 6.5 + 15 * np.sqrt(1 / 25 - 1 / 6.5**2))
    assert at.first_motion == 1


def test_sizes_stress_drops_and_tensors():
    survey, _ = simulate(stations=1, b_value=1.3, mw_min=0, mw_max=4, events_per_hour=6000, scattering=0)
    events = survey.truth().events
    assert len(events) == pytest.approx(1000, rel=0.1)
    assert np.log10(np.e) / np.mean([event.mw for event in events]) == pytest.approx(1.3, abs=0.1)
    radii_m = np.array([2.34 * VS / (2 * np.pi * event.corner_hz) for event in events])
    moments = 10 ** (1.5 * np.array([event.mw for event in events]) + 9.1)
    assert np.median(7 * moments / (16 * radii_m**3)) == pytest.approx(1e6, rel=0.1)
    for event in events[:20]:
        assert event.p_corner_hz == pytest.approx(1.7 * event.corner_hz)
        nn, ee, dd, ne, nd, ed = event.tensor_n_m
        plane = mt2plane(MomentTensor(dd, nn, ee, nd, -ed, -ne, 0))
        first = (plane.strike, plane.dip, plane.rake)
        apart = (np.array([first, aux_plane(*first)]) - event.plane_deg + 180) % 360 - 180
        assert abs(apart).max(axis=1).min() < 0.01


def test_a_window_with_its_scattered_waves_gives_the_true_moment():
    keys = CLEAN | {"stations": 30, "aperture_km": 20, "mw_min": 1.5, "mw_max": 1.5, "duration_s": 130}
    bare, scattered = simulate(**keys)[0], simulate(**keys | {"scattering": 0.5})[0]

    def energy(survey):
        return sum(
            ((window(survey, channel, at.s_ns, 200) / site.amplification) ** 2).sum()
            for event in survey.true_events()
            for site, at in zip(survey.sites, event.arrivals, strict=True)
            for channel in site.channels
        )

    mw_error = np.log10(energy(scattered) / energy(bare)) / 2 / 1.5
    assert abs(mw_error) < 0.06


@pytest.mark.parametrize("coda_q", [150, 400])
def test_coda_decays_with_its_q(coda_q):
    keys = {"events_per_hour": 1, "noise_m_s": 1e-10, "gain": 1e10, "mw_min": 2, "mw_max": 2, "duration_s": 3600}
    survey, _ = simulate(timing="regular", coda_q=coda_q, **keys)
    (event,) = survey.true_events()
    counts = np.array([window(survey, channel, event.time_ns + 8 * 10**9, 2000) for channel in survey.channels])
    counts /= counts.std(axis=1, keepdims=True)
    power = (abs(np.fft.rfft(counts.reshape(len(counts), 10, 200) * np.hanning(200))) ** 2).mean(axis=0)
    lapses_s = 9 + 2 * np.arange(10)
    for hz in (3, 10, 20):
        amplitudes = np.sqrt(power[:, 2 * hz - 1 : 2 * hz + 2].mean(axis=1))
        slope = np.polyfit(lapses_s, np.log(amplitudes * lapses_s), 1)[0]
        assert -np.pi * hz / slope == pytest.approx(coda_q * (hz / 10) ** 0.8, rel=0.12)


def test_noise_has_its_stated_level_and_differs_by_station():
    survey, _ = simulate(events_per_hour=0, duration_s=3600, stations=8)
    records = [survey.packets(site.channels[0], *survey.span_ns)[0].samples for site in survey.sites]
    levels = [site.noise_counts for site in survey.sites]
    assert np.std(records, axis=1) == pytest.approx(levels, rel=0.06)
    assert max(levels) > 2 * min(levels)
    assert abs(np.corrcoef(records) - np.eye(8)).max() < 0.03
    power = abs(np.fft.rfft(np.reshape(records, (8, -1, 1000)))) ** 2
    passband = power.mean(axis=1)[:, 20:350]
    assert np.median(passband.max(axis=1) / passband.min(axis=1)) > 4
