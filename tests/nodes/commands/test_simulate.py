import json
from collections import Counter
from pathlib import Path

import numpy as np
import obspy
import pytest

from benchmarks.scoring_sheet import write_sheet
from nodes.commands.simulate import simulate
from nodes.formats.stations import read_stations
from nodes.sources.simulator import Simulator
from nodes.topology.earth import load_earth
from nodes.topology.loading import load_topology, with_overrides
from nodes.topology.schema import Topology
from pipeline.earth.frame import Frame
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS
from tests.tables import rows

ROOT = Path(__file__).resolve().parents[3]
SMALL = "simulator: {stations: 6, vertical_only: 2, duration_s: 120, events_per_hour: 600, faults: {gaps_per_hour: 30}}"


def topology_file(folder, text):
    (folder / "topology.yaml").write_text(text)
    return folder / "topology.yaml"


def source(path, channels=("*",)):
    topology = load_topology(path)
    return Simulator(topology.simulator, *load_earth(topology), channels)


def test_obspy_reads_back_the_samples_the_response_and_the_truth(tmp_path):
    path, out = topology_file(tmp_path, SMALL), tmp_path / "case"
    simulate(path, out)
    survey = source(path).survey
    stream, inventory = obspy.read(out / "waveforms" / "*"), obspy.read_inventory(out / "stations.xml")
    for channel in survey.channels:
        packets, traces = survey.packets(channel, *survey.span_ns), stream.select(id=str(channel))
        assert [(each.stats.starttime.ns, each.data.tolist()) for each in traces] == [
            (each.start_ns, each.samples.tolist()) for each in packets
        ]
        response = inventory.get_response(str(channel), traces[0].stats.starttime)
        stated = response.get_evalresp_response_for_frequencies([0.5, 20.0])
        assert stated == pytest.approx(survey.scales.response.at([0.5, 20.0]), rel=1e-4)
    events, picks, weak = (rows(out / "reference" / f"{name}.csv") for name in ("events", "picks", "weak_events"))
    truth = survey.truth().events
    assert [row["event_id"] for row in events] == [event.id for event in truth if event.visible]
    assert 0 < len(weak) == len(truth) - len(events) < len(truth)
    # The files agree with each other by ObsPy's geodesy.
    origins = {row["event_id"]: row for row in events}
    for pick in (pick for pick in picks if pick["phase"] == "P"):
        origin, place = origins[pick["event_id"]], inventory.get_coordinates(f"XX.{pick['station']}..EHZ")
        ends = float(origin["latitude"]), float(origin["longitude"]), place["latitude"], place["longitude"]
        range_m = np.hypot(
            obspy.geodetics.gps2dist_azimuth(*ends)[0], 1000 * float(origin["depth_km"]) + place["elevation"]
        )
        travel_s = obspy.UTCDateTime(pick["time"]) - obspy.UTCDateTime(origin["time"])
        assert travel_s == pytest.approx(range_m / 5000, abs=1e-4)
    write_sheet(path, out)
    case = json.loads((out / "case.json").read_text())
    assert all((out / case[key]).exists() for key in ("input", "stations", "model"))


def test_a_station_file_in_a_local_frame_is_kept(tmp_path):
    (tmp_path / "rock.csv").write_text("station,x_m,y_m,z_m,polarity\nA,0,0,0,\nB,9,0,1,reversed\nC,0,9,2,\nD,5,5,9,\n")
    simulate(topology_file(tmp_path, "stations: rock.csv\nsimulator: {layout: volume, mw_min: -3}"), tmp_path / "case")
    given, written = read_stations(tmp_path / "rock.csv"), read_stations(tmp_path / "case" / "stations.csv")
    assert written.positions_km == pytest.approx(given.positions_km)
    assert [station.reversed for station in written.stations] == [False, True, False, False]
    events = rows(tmp_path / "case" / "reference" / "events.csv")
    assert len(events) > 10
    assert all(-1 < float(event[axis]) < 9 for event in events for axis in ("x_m", "y_m", "z_m"))


def test_only_an_earlier_simulation_is_replaced(tmp_path):
    path, out = topology_file(tmp_path, SMALL), tmp_path / "case"
    simulate(path, out)
    simulate(path, out, ["simulator.stations=2"])
    assert len(list((out / "waveforms").iterdir())) == 2
    with pytest.raises(InputError, match="would replace it"):
        simulate(path, out, [f"stations={out / 'stations.csv'}"])
    (out / "waveforms" / "field.mseed").write_text("recorded")
    with pytest.raises(InputError, match=r"field\.mseed"):
        simulate(path, out)
    (tmp_path / "model.csv").write_text("mine")
    with pytest.raises(InputError, match=r"model\.csv"):
        simulate(path, tmp_path)


def test_a_simulation_knows_its_files_whatever_the_stations_are_called(tmp_path):
    (tmp_path / "wells.csv").write_text("station,x_m,y_m,z_m\nW 1,0,0,0\nW+2,900,0,0\nC,0,900,0\n")
    path, out = topology_file(tmp_path, "stations: wells.csv\nsimulator: {duration_s: 5}"), tmp_path / "case"
    simulate(path, out)
    simulate(path, out)
    assert {file.name.split(".")[1] for file in (out / "waveforms").iterdir()} == {"W_1", "W_2", "C"}


def test_batches_keep_their_promises(tmp_path):
    path = topology_file(tmp_path, SMALL)
    totals = []
    for step_s in (0.25, None):
        promised_ns, samples = 0, Counter()
        for packets, tick in source(path, ["XX.A*.*.*"]).batches(step_s):
            assert all(promised_ns <= packet.start_ns < tick.until_ns for packet in packets)
            for packet in packets:
                samples[packet.channel] += len(packet.samples)
            promised_ns = tick.until_ns
        assert promised_ns == END_OF_TIME_NS
        totals.append(samples)
    assert totals[0] == totals[1]
    assert {channel.station for channel in totals[0]} == {"A01", "A02"}
    with pytest.raises(InputError, match="no simulated channel matches YY"):
        source(path, ["YY.*"])


def test_the_demo_is_the_root_topology_with_128_channels_on_four_nodes():
    path = ROOT / "topology.yaml"
    assert path.read_bytes() == (ROOT / "nodes" / "topology" / "demo.yaml").read_bytes()
    sources = [source(path, node.sources[0].channels) for node in load_topology(path).nodes.values()]
    assert [len(each.channels) for each in sources] == [32] * 4
    assert sum(len({channel.sensor for channel in each.channels}) for each in sources) == 48
    assert len({channel for each in sources for channel in each.channels}) == 128
    assert sum(event.visible for event in sources[0].survey.true_events()) >= 60


def test_the_anchor_places_a_generated_volume():
    topology = with_overrides(Topology(), ["simulator.layout=volume", "anchor={latitude: 46.5, longitude: 8.5}"])
    assert load_earth(topology)[0].frame == Frame(46.5, 8.5, local=True)
