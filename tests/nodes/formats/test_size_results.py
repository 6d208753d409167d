import csv
import sqlite3
from contextlib import closing

import numpy as np
import obspy
import pytest
from msgspec.structs import replace
from obspy.imaging import beachball
from obspy.io.quakeml.core import _validate

from nodes.formats.results import RESULT_FILES
from nodes.headlines import closing_summary, event_line
from nodes.store.saving import save_catalog
from pipeline.earth.model import VelocityModel
from pipeline.records import ChannelId
from pipeline.sizes import (
    Axis,
    Estimate,
    Magnitude,
    Mechanism,
    MomentTensor,
    Plane,
    Size,
    SourceFigures,
    Spectra,
    Spectrum,
    StationMagnitude,
)
from pipeline.source.double_couple import axes_of_plane, planes_of
from tests.nodes.formats.test_results import TIME_NS, event
from tests.nodes.running.test_storage import NETWORK

A, B = ChannelId("XX", "A", "", "HHN"), ChannelId("XX", "LONGER_THAN_8", "", "HHZ")
PLANES = planes_of(axes_of_plane(Plane(40, 55, 70)))
MOMENT_N_M = 10**12.1


def tensor_n_m(plane):
    """Aki and Richards (2002), box 4.4."""
    strike, dip, rake = np.radians([plane.strike_deg, plane.dip_deg, plane.rake_deg])
    normal = [-np.sin(dip) * np.sin(strike), np.sin(dip) * np.cos(strike), -np.cos(dip)]
    along = np.array([np.cos(strike), np.sin(strike), 0])
    up_dip = np.array([np.cos(dip) * np.sin(strike), -np.cos(dip) * np.cos(strike), -np.sin(dip)])
    half = MOMENT_N_M * np.outer(normal, np.cos(rake) * along + np.sin(rake) * up_dip)
    return tuple((half + half.T)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].tolist())


MECHANISM = Mechanism(
    planes=PLANES,
    pressure=Axis(144, 8),
    tension=Axis(259, 72),
    null=Axis(52, 16),
    uncertainty_deg=12,
    probability=0.8,
    quality="B",
    polarities=20,
    misfit=0.05,
    distribution_ratio=0.6,
    gap_deg=45,
    agreeing=("XX.A",),
    disagreeing=("XX.R",),
)
FIGURES = SourceFigures(moment_n_m=Estimate(MOMENT_N_M, 0.1), corner_hz=Estimate(12.5), stress_drop_pa=Estimate(2e6))
SIZE = Size(
    ml=Magnitude(
        kind="ML",
        value=2.9,
        spread=0.2,
        count=1,
        stations=(
            StationMagnitude(channel=A, value=3.0, time_ns=TIME_NS, amplitude_nm=480.8, amplitude_counts=900),
            StationMagnitude(channel=B, value=2.0, amplitude_nm=48.08, reason="clipped"),
            StationMagnitude(channel=B, amplitude_counts=70, reason="no response"),
        ),
    ),
    md=Magnitude(kind="Md", reason="<noisy>", stations=(StationMagnitude(channel=B, duration_s=35, time_ns=TIME_NS),)),
    spectra=Spectra(
        mw=Magnitude(kind="Mw", value=2.0, count=1, stations=(StationMagnitude(channel=A, value=2.0),)),
        p=SourceFigures(corner_hz=Estimate(40), corner_bound="above"),
        s=FIGURES,
        stations=(Spectrum(channel=A, phase="S", band_hz=(1, 30), plateau_m_s=Estimate(1e-8), figures=FIGURES),),
    ),
    preferred="Mw",
    mechanisms=(MECHANISM, replace(MECHANISM, planes=PLANES[::-1], quality="D")),
    tensor=MomentTensor(
        tensor_n_m=tensor_n_m(PLANES[0]),
        moment_n_m=MOMENT_N_M,
        isotropic=-0.02,
        clvd=0.03,
        double_couple=0.95,
        isotropic_error=0.05,
        clvd_error=0.12,
        planes=PLANES,
        variance_reduction=0.9,
        condition_number=4,
        amplitudes=30,
    ),
)


def save(folder, count=1):
    first = replace(event("1"), size=SIZE)
    minutes = [replace(first.origin, time_ns=TIME_NS + at * 60 * 10**9) for at in range(count)]
    save_catalog(folder, NETWORK, VelocityModel(), [replace(first, origin=origin) for origin in minutes])


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert all(None not in row and None not in row.values() for row in rows), "as many cells as columns"
    return rows


def test_sizes_reach_the_tables_the_store_and_the_terminal(tmp_path):
    save(tmp_path)
    expected = {
        "events": {"magnitude": "2", "magnitude_type": "Mw", "ml": "2.9", "md": "", "md_reason": "<noisy>"}
        | {"corner_hz": "12.5", "corner_bound": "", "p_corner_bound": "above", "stress_drop_pa": "2000000.0"},
        "station_magnitudes": {"station": "A", "magnitude_type": "ML", "magnitude": "3", "amplitude_nm": "480.8"},
        "spectra": {"phase": "S", "plateau_m_s": "1e-08", "band_high_hz": "30.0", "moment_log10_error": "0.1"},
        "mechanisms": {"event_id": "1", "quality": "B"},
        "moment_tensors": {
            "isotropic": "-0.02",
            "clvd_error": "0.12",
            "amplitudes": "30",
            "mdd_n_m": "1112000000000.0",
        },
    }
    for name, cells in expected.items():
        assert cells.items() <= table(tmp_path / f"{name}.csv")[0].items()
    with closing(sqlite3.connect(tmp_path / "catalog.sqlite")) as store:
        query = "SELECT magnitude, magnitude_type, ml, md, mw FROM events"
        assert store.execute(query).fetchall() == [(2.0, "Mw", 2.9, None, 2.0)]
    assert "Mw  2.00" in event_line(replace(event("1"), size=SIZE))


def test_obspy_reads_sizes_back_in_si_units(tmp_path):
    save(tmp_path)
    assert _validate(str(tmp_path / "catalog.xml"))
    [read] = obspy.read_events(str(tmp_path / "catalog.xml"))
    assert (read.preferred_magnitude().mag, read.preferred_magnitude().magnitude_type) == (2, "Mw")
    ml = read.magnitudes[0]
    assert (ml.mag, ml.mag_errors.uncertainty, ml.origin_id) == (2.9, 0.2, read.preferred_origin_id)
    assert [(each.weight, each.residual) for each in ml.station_magnitude_contributions] == [(1, 0.1), (0, -0.9)]
    station = ml.station_magnitude_contributions[0].station_magnitude_id.get_referred_object()
    peak = station.amplitude_id.get_referred_object()
    assert (station.mag, peak.waveform_id.id, peak.time_window.reference.ns) == (3, "XX.A..HHN", TIME_NS)
    amplitudes = [(each.generic_amplitude, each.unit) for each in read.amplitudes]
    assert amplitudes == [(4.808e-7, "m"), (4.808e-8, "m"), (70, "other"), (35, "s"), (1e-8, "m*s")]


def test_obspy_finds_the_planes_and_axes_in_the_tensor(tmp_path):
    save(tmp_path)
    [read] = obspy.read_events(str(tmp_path / "catalog.xml"))
    solution = read.focal_mechanisms[-1].moment_tensor
    assert (solution.scalar_moment, solution.variance_reduction, solution.iso) == (1.259e12, 90, 0.02)
    tensor = beachball.MomentTensor([solution.tensor[f"m_{part}"] for part in ("rr", "tt", "pp", "rt", "rp", "tp")], 0)
    found, preferred = beachball.mt2plane(tensor), read.preferred_focal_mechanism()
    planes = [preferred.nodal_planes.nodal_plane_1, preferred.nodal_planes.nodal_plane_2]
    angles = pytest.approx((found.strike, found.dip, found.rake), abs=0.2)
    assert any((each.strike, each.dip, each.rake) == angles for each in planes)
    for axis, name in zip(beachball.mt2axes(tensor), ("t_axis", "n_axis", "p_axis"), strict=True):
        ours = preferred.principal_axes[name]
        assert (ours.azimuth, ours.plunge) == pytest.approx((axis.strike, axis.dip), abs=1)
        assert ours.length == pytest.approx(axis.val, abs=1e-3 * MOMENT_N_M)


def test_statistics_reach_the_files_the_store_and_the_summary(tmp_path):
    save(tmp_path, 12)
    figures = {(row["name"], row["magnitude_type"]): row for row in table(tmp_path / "statistics.csv")}
    assert figures["events_per_hour", ""]["value"] == "60.0"
    assert figures["b", "Mw"]["reason"] == "too few events with Mw: 12 of the 50 needed"
    assert sum(int(row["events"]) for row in table(tmp_path / "event_rate.csv")) == 12
    assert [(row["station"], row["judged"]) for row in table(tmp_path / "reversed_stations.csv")] == [("R", "12")]
    with closing(sqlite3.connect(tmp_path / "catalog.sqlite")) as store:
        [(rate,)] = store.execute("SELECT value FROM statistics WHERE name = 'events_per_hour'")
    assert rate == pytest.approx(60)
    summary = closing_summary(12, tmp_path)
    assert all(part in summary for part in ("60 events an hour", "too few events with Mw", "XX.R is probably reversed"))


def test_every_result_file_has_a_header_and_is_guarded(tmp_path):
    for name in RESULT_FILES:
        (tmp_path / name).write_text("mine")
    save(tmp_path, 0)
    assert {path.name for path in tmp_path.iterdir()} == {*RESULT_FILES, "catalog.sqlite", "earlier-1"}
    assert all((tmp_path / "earlier-1" / name).read_text() == "mine" for name in RESULT_FILES)
    assert all("," in (tmp_path / name).read_text() for name in RESULT_FILES if name.endswith(".csv"))
