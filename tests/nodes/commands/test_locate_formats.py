import json
import math
import statistics

import obspy
import pytest
from pyproj import Geod

from nodes.commands.associate import associate
from nodes.commands.export import export
from nodes.commands.locate import locate
from nodes.store.saving import export as export_results
from pipeline.earth.frame import Frame
from pipeline.errors import InputError
from tests.nodes.handover.handmade import catalogue, event, network
from tests.tables import rows

GEOD = Geod(ellps="WGS84")
SOURCE = (10 + 1 / 60, 20 + 2 / 60)
MINUTES = {"A": (0, 0), "B": (5, 0), "C": (0, 5), "D": (5, 5), "E": (2, 3), "FAR": (30, 0)}


def km(place, other):
    return GEOD.inv(place[1], place[0], other[1], other[0])[2] / 1e3


def place(row):
    return float(row["latitude"]), float(row["longitude"])


def punched(path):
    header, *lines = path.read_text().splitlines()
    north, east = -1 if "LAT S" in header else 1, -1 if "LONG W" in header else 1
    return [
        (north * (int(at[17:20]) + float(at[21:26]) / 60), east * (int(at[26:30]) + float(at[31:36]) / 60))
        for at in lines
    ]


@pytest.mark.parametrize(
    ("deck", "answer", "most_km"),
    [
        ("cases/calaveras/hypo71/HYPO71.INP", "cases/calaveras/hypo71/HYPO71.PUN", 0.25),
        ("formats/hypo71/temp.inp", "formats/hypo71/temp.pun", 0.5),
    ],
)
def test_a_deck_lands_where_hypo71_puts_it(shared, tmp_path, deck, answer, most_km):
    locate(shared / deck, tmp_path)
    events = sorted(rows(tmp_path / "events.csv"), key=lambda row: int(row["event_id"]))
    apart_km = [km(place(row), other) for row, other in zip(events, punched(shared / answer), strict=True)]
    assert statistics.median_high(apart_km) <= most_km


def seconds(code, vp=5.0):
    north, east = MINUTES[code]
    return math.hypot(km(SOURCE, (10 + north / 60, 20 + east / 60)), 4) / vp


@pytest.fixture
def deck(tmp_path):
    """A source 4 km down. A is 0.5 s late, as its card says; FAR is a little late, and beyond XFAR."""
    lines = [""]
    for code, (north, east) in MINUTES.items():
        lines.append(f"  {code:4}10{north:5.2f}N 20{east:5.2f}E 900{0.5 * (code == 'A'):6.2f}")
    lines += ["", "  5.000  0.000", "", "   9.  20.  40. 2.00"]
    for minute, instruction in enumerate(("10", "11", "11 2.00")):
        for code in MINUTES:
            p = seconds(code) + {"A": 0.5, "FAR": 0.02}.get(code, 0)
            lines.append(f"{code:4}IPU0 24051712{minute:02}{p:5.2f}       {2 * p:5.2f} S 0")
        lines.append(" " * 17 + instruction)
    (tmp_path / "deck").write_text("\n".join(lines))
    return tmp_path / "deck"


def test_delays_distance_weights_and_fixed_depths_are_honoured(deck, tmp_path):
    locate(deck, tmp_path / "out")
    events = sorted(rows(tmp_path / "out/events.csv"), key=lambda row: row["event_id"])
    assert km(place(events[0]), SOURCE) < 0.03
    assert [float(row["depth_km"]) for row in events] == [pytest.approx(4, abs=0.05), 9, 2]
    first = obspy.read_events(tmp_path / "out/catalog.xml")[0]
    assert [each.time_weight > 0 for each in first.origins[0].arrivals] == [True] * 10 + [False] * 2


def test_flags_override_a_deck(deck, tmp_path, caplog):
    stations, model = tmp_path / "stations.csv", tmp_path / "model.csv"
    lines = [f"{code},{10 + north / 60},{21 + east / 60},0\n" for code, (north, east) in MINUTES.items() if code != "A"]
    stations.write_text("station,latitude,longitude,elevation_m\n" + "".join(lines))
    model.write_text("top_km,vp_km_s,vs_km_s\n0,4,2\n")
    locate(deck, tmp_path / "moved", stations)
    assert km(place(rows(tmp_path / "moved/events.csv")[0]), (SOURCE[0], SOURCE[1] + 1)) < 0.05
    locate(deck, tmp_path / "slow", model=model, overrides=["locator.max_depth_km=8"])
    depths_km = [float(row["depth_km"]) for row in rows(tmp_path / "slow/events.csv")]
    assert max(depths_km) == pytest.approx(min(depths_km))
    assert max(depths_km) < 3.9
    for named in ("stations and their delays", "layers and Vp/Vs", "fixed depths"):
        assert named in caplog.text


def test_a_deck_can_be_associated(deck, tmp_path):
    associate(deck, tmp_path / "out")
    assert [km(place(row), SOURCE) < 0.2 for row in rows(tmp_path / "out/events.csv")] == [True] * 3


def located(tmp_path, names, pick_names):
    stations, picks = tmp_path / "stations.csv", tmp_path / "picks.csv"
    places = [f"{10 + north / 60},{20 + east / 60},0" for north, east in MINUTES.values()]
    lines = map(",".join, zip(names, places, strict=False))
    stations.write_text("\n".join(["network,station,latitude,longitude,elevation_m", *lines]))
    lines = [
        f"1,{name},{phase},2024-05-17T12:00:{seconds(code, speed):09.6f}Z"
        for name, code in zip(pick_names, MINUTES, strict=False)
        for phase, speed in (("P", 5), ("S", 5 / 1.7))
    ]
    picks.write_text("\n".join(["event_id,station,phase,time", *lines]))
    locate(picks, tmp_path / "out", stations)
    (only,) = rows(tmp_path / "out/events.csv")
    assert km(place(only), SOURCE) < 0.01
    return {(row["network"], row["station"]) for row in rows(tmp_path / "out/picks.csv")}


def test_one_code_in_two_networks(tmp_path, caplog):
    names = ["XX,A", "YY,A", "XX,C", "XX,D", "XX,E"]
    assert len(located(tmp_path, names, ["XX.A", "YY.A..HH", "C", "D", "E"])) == 5
    assert "ambiguous" not in caplog.text
    assert len(located(tmp_path, names, "AACDE")) == 3
    assert "A (there: XX.A or YY.A)" in caplog.text
    with pytest.raises(InputError, match="needs its network"):
        located(tmp_path, names, "AA")


def test_a_code_with_a_dot_of_its_own_stays_whole(tmp_path):
    assert ("", "W.1") in located(tmp_path, [f"XX,W.{at}" for at in range(5)], [f"W.{at}" for at in range(5)])


@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_zero_is_written_as_zero(tmp_path, zero):
    frame = Frame(0.0, 0.0)
    events = [event("1", place=(zero, zero), magnitude=zero, frame=frame, depth_km=zero)]
    folder = catalogue(tmp_path / "survey", events, network("XX.A", "XX.B", "XX.C", frame=frame))
    export_results(folder)
    for form in ("csv", "quakeml", "geojson", "hypodd"):
        export(folder, form, tmp_path / form)
    for path in (folder / "events.csv", tmp_path / "csv"):
        (row,) = rows(path)
        assert [row[name] for name in ("latitude", "longitude", "depth_km", "magnitude", "ml")] == ["0"] * 5
    for path in (folder / "catalog.xml", tmp_path / "quakeml", tmp_path / "hypodd"):
        (read,) = obspy.read_events(str(path))
        origin = read.origins[0]
        assert [origin.latitude, origin.longitude, origin.depth, read.magnitudes[0].mag] == [0] * 4
    (feature,) = json.loads((tmp_path / "geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"] == [0, 0]
    assert (feature["properties"]["magnitude"], feature["properties"]["depth_km"]) == (0, 0)
