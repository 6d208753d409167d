"""What a run must not overwrite, and what it must not pass over in silence."""

from contextlib import closing

import numpy as np
import obspy
import pytest
import trio
import trio.testing

from nodes.boss.recipe import open_store
from nodes.boss.roster import Roster
from nodes.boss.waiting import name_stalled, name_unfinished
from nodes.formats.picks import name_unknown_stations
from nodes.formats.stations import read_stations
from nodes.link.messages import START_OF_TIME_NS, Batch, Feed, Hello
from nodes.sources.opening import fingerprint, open_source
from nodes.sources.pickable import pickable
from nodes.sources.traces import Traces
from nodes.spreading import spread
from nodes.store.catalog import Store
from nodes.store.folder import protect_inputs, save_picks
from nodes.store.saving import save_catalog
from nodes.topology.schema import FilesSource, NodeSettings, Topology
from pipeline.association.scales import describe_associator
from pipeline.association.settings import AssociatorSettings
from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Component, Network, Station
from pipeline.errors import InputError
from pipeline.location.locator import Locator
from pipeline.location.settings import LocatorSettings
from pipeline.picking.bands import describe_picker
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, ChannelId, Event, Pick, Summary

NETWORK = Network(Frame(), tuple(Station("XX", code, x, x % 2, 0) for x, code in enumerate("ABC")))
CHANNELS = tuple(ChannelId("XX", code, "", "HHZ") for code in "ABC")
WRITERS = {
    "process": lambda folder: open_store(Topology(output=str(folder)), NETWORK, VelocityModel(), []).close(),
    "locate": lambda folder: save_catalog(folder, NETWORK, VelocityModel(), []),
    "pick": lambda folder: save_picks(folder, []),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_the_users_files_are_set_aside_and_our_own_are_not(tmp_path, caplog, write):
    (tmp_path / "picks.csv").write_text("mine")
    write(tmp_path)
    write(tmp_path)
    assert (tmp_path / "earlier-1/picks.csv").read_text() == "mine"
    assert len(caplog.messages) == 1


def test_picking_keeps_a_catalogue_and_edited_picks(tmp_path):
    WRITERS["locate"](tmp_path)
    save_picks(tmp_path, [])
    (tmp_path / "picks.csv").write_text("edited")
    save_picks(tmp_path, [])
    assert {"catalog.sqlite", "picks.csv"} <= {path.name for path in (tmp_path / "earlier-1").iterdir()}
    assert (tmp_path / "earlier-2/picks.csv").read_text() == "edited"


def test_an_input_among_the_outputs_is_refused_by_any_name(tmp_path):
    (tmp_path / "picks.csv").touch()
    (tmp_path / "link").symlink_to("picks.csv")
    with pytest.raises(InputError, match="would replace this input"):
        protect_inputs(Topology(output=str(tmp_path)), tmp_path / "picks.csv")
    with pytest.raises(InputError, match="would replace this input"):
        protect_inputs(Topology(output=str(tmp_path), stations=str(tmp_path / "link")))


def test_only_nodes_that_hold_things_up_are_named(capsys):
    def marks():
        return {"absent": START_OF_TIME_NS, "stuck": 0, "busy": int(trio.current_time()), "done": END_OF_TIME_NS}

    async def watch():
        with trio.move_on_after(400):
            await name_stalled(marks, {"stuck", "busy", "done"})

    trio.run(watch, clock=trio.testing.MockClock(autojump_threshold=0))
    name_unfinished({"absent": START_OF_TIME_NS, "done": END_OF_TIME_NS}, {"done"})
    first, again, last = capsys.readouterr().out.splitlines()
    assert first == again
    assert "absent (not heard from, no data yet), node stuck (data up to 1970" in first
    assert ("absent" in last, "resumed" in last, "done" in first + last, "busy" in first) == (True, True, False, False)


@pytest.mark.parametrize("epoch", [Component("00", "HHZ", dip_deg=90), Component("", "HHZ", end_ns=0, dip_deg=90)])
def test_a_channel_without_an_epoch_is_named_with_both_codes(caplog, epoch):
    network = Network(Frame(), (Station("XX", "A", 0, 0, 0, components=(epoch,)), *NETWORK.stations[1:]))
    Roster(network, "stations.xml", 1).enrol([Hello("n", "", (Feed(CHANNELS, (5, 10)),))])
    message, bare = caplog.messages
    assert "ML and Mw will be empty" in bare
    assert f"have XX.A..HHZ, and this file has XX.A.{epoch.location}.HHZ" in message


def stations(folder, longitudes):
    rows = "".join(f"XX,{code},64,{longitude},0\n" for code, longitude in zip("ABCDE", longitudes, strict=True))
    (folder / "stations.csv").write_text("network,station,latitude,longitude,elevation_m\n" + rows)
    return read_stations(folder / "stations.csv")


@pytest.mark.parametrize(
    ("longitudes", "far", "wide"),
    [
        ((-21, -21.1, -21.2, -21.3, 21.4), True, True),
        ((-1, -1.01, -1.02, -1.03, 1.04), True, False),
        ((0, 4, 8, 12, 16), False, True),
        ((1, 1.1, 1.2, 1.3, 1.9), False, False),
    ],
)
def test_a_far_station_and_a_wide_network_are_named(tmp_path, caplog, longitudes, far, wide):
    stations(tmp_path, longitudes)
    assert ("centre: XX.E (" in caplog.text, "flat Earth" in caplog.text) == (far, wide)


def test_a_station_without_coordinates_is_named_once(tmp_path, caplog):
    network, channels = stations(tmp_path, (1, 1.1, 1.2, 1.3, "")), (*CHANNELS, ChannelId("XX", "E", "", "HHZ"))
    Roster(network, "stations.csv", 1).enrol([Hello("n", "", (Feed(channels, (0, 10)),))])
    name_unknown_stations([Pick(channel, "P", 0) for channel in channels], tmp_path, network, None)
    message, bare = caplog.messages
    assert "without a response: all" in bare
    assert "XX.E" in message


def test_channels_that_were_never_live_are_named(tmp_path, caplog):
    with closing(Store(tmp_path / "store")) as store:
        for time, states in enumerate([("live", "flat", "flat"), ("flat", "live", "flat")]):
            reports = [Summary(c, time, time + 1, 1.0, s, 0.0, 0.0) for c, s in zip(CHANNELS, states, strict=True)]
            store.add_batches([("n", Batch(time, time + 1, tuple(reports)))])
        Roster(NETWORK, "stations.csv", 1).name_dead(store.live_since_ns())
    dead, too_few = caplog.messages
    assert dead.endswith(": XX.C..HHZ")
    assert "2 stations with coordinates and live data" in too_few


def test_slow_channels_are_left_out_unless_none_remain(caplog):
    slow, fast = (obspy.Trace(np.ones(50), {"station": f"S{rate}", "sampling_rate": rate}) for rate in (1, 100))
    settings = PickerSettings(lowest_hz=2)
    (source,) = pickable(settings, [Traces([slow, fast])])
    assert {packet.channel.station for packets, _ in source.batches() for packet in packets} == {"S100"}
    assert ".S1.. (1 Hz)" in caplog.text
    assert not pickable(settings, [Traces([slow])], whole_run=False)[0].channels
    with pytest.raises(InputError, match="lowest_hz"):
        pickable(settings, [Traces([slow])])


@pytest.mark.parametrize(("then", "now", "same_files"), [(2, 4, True), (4, 2, True), (4, 3, True), (2, 4, False)])
def test_the_same_files_are_dealt_as_before_on_other_cores(survey, tmp_path, monkeypatch, then, now, same_files):
    monkeypatch.setattr("nodes.spreading.BYTES_A_NODE", 1000)
    node = NodeSettings(sources=(FilesSource(path=(str(survey / "waveforms"),)),))
    topology = Topology(output=str(tmp_path), nodes={"local": node})
    earlier, fresh = spread(topology, then), spread(topology, now)
    with closing(Store(tmp_path / "catalog.sqlite")) as store:
        for name, each in earlier.nodes.items():
            store.add_node(name, fingerprint([open_source(each.sources[0], earlier)], earlier) if same_files else "x")
    assert spread(topology, now) == (earlier if same_files else fresh)


def test_a_fixed_depth_is_operator_assigned(tmp_path):
    settings = LocatorSettings(min_depth_km=1, max_depth_km=1)
    picks = [Pick(channel, phase, ns) for channel in CHANNELS for phase, ns in (("P", 3 * 10**8), ("S", 5 * 10**8))]
    event = Event(origin=Locator(NETWORK, VelocityModel(), settings).locate(picks))
    save_catalog(tmp_path, NETWORK, VelocityModel(), [event], locator=settings)
    (origin,) = obspy.read_events(tmp_path / "catalog.xml")[0].origins
    assert (origin.depth, origin.depth_type, origin.depth_errors.uncertainty) == (1000, "operator assigned", None)


def test_derived_settings_have_no_exponents():
    wide = Network(Frame(), (Station("XX", "A", 0, 0, 0), Station("XX", "B", 2050, 0, 0)))
    rows = describe_associator(wide, VelocityModel(), AssociatorSettings()) | describe_picker(PickerSettings(), 5e4)
    assert rows["aperture"] == "2050 km"
    assert "e+" not in str(rows)
