import csv
import subprocess
import sys

import numpy as np
import pytest

from nodes.formats.polarities import read_polarities
from pipeline.errors import InputError
from pipeline.simulation.quakes import double_couple
from pipeline.sizes import Plane
from tests.pipeline.source.radiated import any_fault, kagan_deg, observe

HEADER = "event_id,station,azimuth_deg,takeoff_deg,polarity"


def run(*arguments):
    command = [sys.executable, "-m", "nodes", "mechanism", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def write(path, events):
    rows = [
        f"{name},{each.station},{each.azimuth_deg},{each.takeoff_deg},{'U' if each.compression > 0 else 'D'}"
        for name, own in events.items()
        for each in own
    ]
    path.write_text("\n".join([HEADER, *rows]))
    return path


def planes_in(folder):
    planes = {}
    with (folder / "mechanisms.csv").open() as file:
        for row in csv.DictReader(file):
            planes.setdefault(row["event_id"], []).append(
                Plane(*(float(row[key]) for key in ("strike", "dip", "rake")))
            )
    return planes


def test_northridge_agrees_with_hash(shared, tmp_path):
    case = shared / "cases" / "northridge"
    assert run(case / "polarities.csv", "--out", tmp_path).returncode == 0
    ours = planes_in(tmp_path)
    angles = [
        min(kagan_deg(ours[name][0], each) for each in own) for name, own in planes_in(case / "reference").items()
    ]
    assert np.median(angles) <= 8
    assert np.quantile(angles, 0.9) <= 25


def test_small_events_and_the_reversed_station_are_named(tmp_path):
    random = np.random.default_rng(0)
    events = {f"{i:03}": observe(random, any_fault(random)[1], 25, reversed_first=True)[0] for i in range(40)}
    result = run(write(tmp_path / "in.csv", events | {"tiny": events["000"][:3]}), "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    assert list(planes_in(tmp_path)) == list(events)
    assert "fewer than 8 polarities: tiny" in result.stderr
    assert "S0 is probably reversed" in result.stderr
    assert result.stderr.count("reversed") == 1


def test_a_composite_replaces_only_our_own_results(tmp_path):
    random, out = np.random.default_rng(1), tmp_path / "out"
    given = write(tmp_path / "in.csv", {i: observe(random, double_couple(10, 60, 90), 4)[0] for i in range(50)})
    out.mkdir()
    theirs = write(out / "mechanisms.csv", {}).read_text()
    refused = run(out / "mechanisms.csv", "--out", out)
    assert (refused.returncode, "would replace this input" in refused.stderr) == (2, True)
    assert run(given, "--out", out).returncode == 0
    assert planes_in(out) == {}
    assert run(given, "--out", out, "--composite").returncode == 0
    assert kagan_deg(planes_in(out)["composite"][0], Plane(10, 60, 90)) < 12
    assert [path.read_text() for path in out.glob("earlier-*/*")] == [theirs]


def test_a_catalogues_picks_are_read(tmp_path, caplog):
    path = tmp_path / "picks.csv"
    path.write_text(
        f"{HEADER},network,phase,first_motion,weight,arrival_weight,incidence_deg,takeoff_uncertainty_deg\n"
        "a,UP,10,120,U,XX,P,0.8,0.5,1,60,4\n"
        "a,DEEP,20,30,U,XX,P,,,1,150,\n"
        "a,UP,10,120,U,XX,S,,,1,60,\n"
        "a,LATE,30,120,D,XX,P,,,0,60,\n"
        "b,NONE,30,120,,XX,P,,,1,60,\n"
        "b,LOST,,,U,XX,P,,,,,\n"
    )
    events = read_polarities(path)
    assert [(each.station, each.compression, each.takeoff_error_deg) for each in events["a"]] == [
        ("XX.UP", 0.4, 4),
        ("XX.DEEP", -1, 8),
    ]
    assert events["b"] == []
    assert "line 7" in caplog.text


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,S,10,200,U,1", "line 2: takeoff_deg is 200"),
        ("a,S,10,20,sideways,1", "line 2: polarity"),
        ("a,S,10,20,U,3", "line 2: weight is 3"),
        (",S,,,U,1", "locate the events first"),
    ],
)
def test_bad_rows_are_named(tmp_path, row, message):
    (tmp_path / "in.csv").write_text(f"{HEADER},weight\n{row}\n")
    with pytest.raises(InputError, match=message):
        read_polarities(tmp_path / "in.csv")
