"""From a node's counters and summaries to what `asp status` and the log say, on trio's mock clock."""

import json
import logging
import socket
import time
from collections import Counter
from contextlib import closing
from types import SimpleNamespace

import msgspec
import pytest
import trio
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from typer.testing import CliRunner

from nodes.boss.claims import Claims
from nodes.boss.horizon import Horizon
from nodes.boss.reception import ReceptionStatistics
from nodes.commands import app
from nodes.faults import Faults
from nodes.link import status as wire
from nodes.link.messages import Batch, Fault, decode, encode
from nodes.link.status import ChannelVitals, NodeVitals, Part, Status
from nodes.node.counts import CrewStatistics
from nodes.node.spool import SpoolStatistics
from nodes.node.statistics import NodeStatistics
from nodes.node.uplink import UplinkStatistics
from nodes.sources import LiveStatistics
from nodes.status import desk
from nodes.status.board import Board
from nodes.status.channels import Coverage
from nodes.status.herald import Rota, herald
from nodes.status.inquiry import inquire
from nodes.status.member import Member
from nodes.status.records import Snapshot
from nodes.status.text import lines
from nodes.status.vitals import LATELY_S, Vitals
from nodes.store.catalog import Store
from nodes.topology.schema import NodeSettings, SeedLinkSource, Topology
from pipeline.earth.model import VelocityModel
from pipeline.errors import InputError
from pipeline.records import ChannelId, Summary
from pipeline.simulation.layout import layout
from pipeline.simulation.settings import SimulatorSettings

S, START_NS = 10**9, 1_800_000_000 * 10**9
NETWORK = layout(SimulatorSettings(stations=44))
NAMES = [each.name for each in NETWORK.stations]
TOPOLOGY = Topology(
    nodes={"one": NodeSettings(sources=(SeedLinkSource(address="127.0.0.1:1", channels=("XX.*.*.*",)),))}
)


class Field:
    """A node whose channels get a 5 s record at each step. All stations but the last have three."""

    def __init__(self, names=NAMES[:-1]):
        self.channels = [ChannelId(*name.split("."), "", f"EH{part}") for name in names for part in "ZNE"]
        self.crew, self.faults, self.source, self.connected = CrewStatistics(), [], LiveStatistics("", {}), True
        self.spool = SpoolStatistics(0, 0, 1000, 0, "")
        self.ways = {}  # by station or channel
        self.vitals, self.rota = Vitals(0.0, 0), Rota()

    def statistics(self):
        uplink = UplinkStatistics(self.connected, {}, self.spool)
        return NodeStatistics("one", [self.crew.snapshot()], [self.source], self.faults, uplink, LiveStatistics("", {}))

    def step(self, now_s):
        summaries = []
        for channel in self.channels:
            way, counts = self.ways.get(str(channel)) or self.ways.get(channel.station_name), self.crew.worker(channel)
            counts.misdated_samples += 500 * (way == "misdated")
            if way not in ("silent", "misdated"):
                counts.end_ns = end_ns = START_NS + round(now_s - 2 + 20 * (way == "ahead")) * S
                counts.packet_s, counts.samples = 5.0, counts.samples + 500
                counts.flat_samples += 500 * (way == "flat")
                state, clipped = "flat" if way == "flat" else "live", int(way == "clipped")
                summaries.append(Summary(channel, end_ns - 5 * S, end_ns, 100.0, state, 30.0, 90.0, clipped=clipped))
        node = self.statistics()
        status = self.rota.status(self.vitals.node(node, now_s, 10**10), self.vitals.channels(node, now_s))
        return [Batch(0, 0, tuple(summaries)), decode(encode(status), Counter())]


@pytest.fixture
async def boss(tmp_path, monkeypatch, autojump_clock, nursery, caplog):
    caplog.set_level(logging.INFO, "nodes")
    monkeypatch.setattr(time, "time_ns", lambda: START_NS + round(autojump_clock.current_time() * S))
    monkeypatch.setattr("nodes.status.timekeeping.Timekeeper.run", lambda _: trio.Event().wait())
    heard = ReceptionStatistics(0, {}, {}, {}, {})
    reception = SimpleNamespace(claims=Claims(TOPOLOGY.nodes), gone=set(), refused=set(), statistics=lambda: heard)
    with closing(Store(tmp_path / "catalog.sqlite")) as store:
        store.begin(NETWORK, VelocityModel(), {})
        horizon = Horizon({"one": 0})
        board = Board(TOPOLOGY, store, reception, horizon, Faults(), lambda: LiveStatistics("", {}))

        async def play(field, seconds, linked=True, copies=1):
            caplog.clear()
            for _ in range(seconds // 5):
                await trio.sleep(5)
                for message in field.step(trio.current_time()) * copies * linked:
                    board.hear("one", message)
            return board.snapshot()

        async def run(task_status):
            with trio.CancelScope() as scope:
                task_status.started(scope)
                await board.run()

        scope = await nursery.start(run)
        yield SimpleNamespace(play=play, board=board, store=store, horizon=horizon, heard=heard)
        scope.cancel()
        await trio.sleep(1)


def kinds(snapshot):
    return [each.kind for each in snapshot.troubles]


async def test_each_ailment_of_a_channel_is_told_apart_and_logged_once_each_way(boss, autojump_clock, caplog):
    field = Field()
    assert lines(await boss.play(field, 60))[0] == "OK: no trouble"
    ways = {NAMES[0]: "silent", f"{NAMES[1]}..EHZ": "flat", f"{NAMES[2]}..EHN": "clipped", NAMES[3]: "misdated"}
    field.ways = ways | {NAMES[4]: "ahead"}
    snapshot = await boss.play(field, 120, copies=2)
    ill = {each.channel: each for each in snapshot.channels if each.state != "live"}
    assert Counter(each.state for each in ill.values()) == {"silent": 3, "dead": 1, "clipping": 1, "bad time": 3}
    assert ill[f"{NAMES[0]}..EHZ"].availability == pytest.approx(60 / 180)
    assert ill[f"{NAMES[0]}..EHZ"].lag_s == pytest.approx(122)
    assert ill[f"{NAMES[2]}..EHN"].clipped_share == pytest.approx(24 / 30)
    well = snapshot.channels[-1]
    assert (well.lag_s, well.record_s, well.backlog_s, well.gaps, well.noise_counts) == (2, 5, 0, 0, 30)
    assert (snapshot.nodes[0].absent, snapshot.clocks[0].offset_s) == ((NAMES[-1],), 18)
    assert sorted(caplog.messages) == sorted(
        [
            f"3 channels silent: {NAMES[0]}",
            f"1 channel dead or stuck: {NAMES[1]}..EHZ",
            f"1 channel clipping: {NAMES[2]}..EHN",
            f"3 channels with bad time: {NAMES[3]}",
            f"node one: no data yet from 1 station: {NAMES[-1]}",
            f"likely clock fault: {NAMES[4]} is 18 s ahead; its data are dated that far ahead, and the other "
            "stations' are not",
        ]
    )
    shown = lines(snapshot)
    assert all(line.startswith("TROUBLE: ") for line in shown[:6])
    assert (well.channel in "".join(shown), well.channel in "".join(lines(snapshot, True))) == (False, True)

    field.ways = {}
    snapshot = await boss.play(field, 200)
    assert kinds(snapshot) == ["absent"]
    assert sum(int(each.split()[0]) for each in caplog.messages if "live again" in each) == 8
    assert f"the clock of {NAMES[4]} no longer seems wrong" in caplog.messages
    assert snapshot.channels[0].gaps == 1


async def test_a_whole_network_that_goes_at_once_takes_one_line(boss, autojump_clock, caplog):
    field = Field(NAMES)
    await boss.play(field, 30)
    for _ in range(2):
        snapshot = await boss.play(field, 130, linked=False)
        assert (kinds(snapshot), {each.state for each in snapshot.channels}) == (["node"], {"unknown"})
        assert [each.partition(":")[0] for each in caplog.messages] == ["node one is lost"]
        assert kinds(await boss.play(field, 30)) == []
        assert caplog.messages == ["node one is back"]
    field.ways = dict.fromkeys(NAMES, "silent")
    assert len(lines(await boss.play(field, 90))) < 40
    assert [each.partition(":")[0] for each in caplog.messages] == ["132 channels silent"]


async def test_a_channel_that_a_restarted_node_never_hears_is_silent(boss, autojump_clock):
    await boss.play(Field(NAMES[:3]), 30)
    snapshot = await boss.play(Field(NAMES[1:3]), 140)
    assert {each.channel[:6] for each in snapshot.channels if each.state == "silent"} == {NAMES[0]}


async def test_the_troubles_of_node_and_boss_are_loud_and_those_of_the_past_fade(boss, autojump_clock):
    field = Field(NAMES[:1])
    field.spool = replace(field.spool, size_bytes=1000, lost_reports=7, trouble="the spool is full")
    field.source, field.faults = LiveStatistics("no \x1b[2Janswer\nOK", {"x" * 99: 1}), [Fault("channel X", "Oops")]
    boss.store.trouble = "the disk is full"
    boss.heard.rejected["one"] = {"foreign": 3}
    snapshot = await boss.play(field, 5)
    assert kinds(snapshot) == ["store", "spool", "loss", "source", "fault", "rejected"]
    assert r"TROUBLE: node one: no \x1b[2Janswer\nOK" in lines(snapshot)
    field.spool, field.source = replace(field.spool, size_bytes=0, trouble=""), LiveStatistics("", {})
    boss.store.trouble, boss.horizon.lead_ns = "", START_NS
    for _ in range(5):
        boss.horizon.lead_ns += 1000 * S
        await boss.play(field, 10)
    assert kinds(await boss.play(field, round(LATELY_S))) == ["catalogue", "absent"]


def test_data_that_comes_a_file_at_a_time_is_not_silent_in_between():
    field, states = Field(NAMES[:1]), []
    for step in range(800):
        field.ways = {} if step % 120 == 0 and step < 500 else {NAMES[0]: "silent"}
        field.step(step * 5.0)
        states.append(field.vitals.channels(field.statistics(), step * 5.0)[0].state)
    assert (set(states[240:700]), states[-1]) == ({wire.LIVE}, wire.SILENT)


@pytest.mark.parametrize(("stations", "most"), [(1, 10), (5, 4), (334, 2)])
def test_the_status_takes_a_few_bytes_a_second_for_a_channel(stations, most):
    field = Field([f"XX.S{number:04}" for number in range(stations)])
    messages = [field.step(step * 5.0)[1] for step in range(7)][1:]
    assert {each.channel for message in messages for each in message.channels} == set(field.channels)
    assert sum(len(encode(each)) for each in messages) / 30 / len(field.channels) < most


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 5)), min_size=1))
@settings(derandomize=True, max_examples=50, deadline=None)
def test_gaps_and_availability_do_not_depend_on_order_or_copies(spans):
    coverage, seconds = Coverage(), {second for start, length in spans for second in range(start, start + length)}
    for start, length in spans * 2:
        coverage.add(start * S, (start + length) * S, S // 10)
    gaps = sum(second + 1 not in seconds for second in seconds) - 1
    share = len(seconds) / (max(seconds) + 1 - min(seconds))
    assert coverage.of_day(100 * S, 0) == (gaps, pytest.approx(share))


codes = st.builds(ChannelId, st.sampled_from(["XX", "YY"]), st.text(max_size=2) | st.just("A" * 99))
times, counts, floats = st.integers(-(2**63) + 1, 2**63 - 2), st.integers(0, 2**62), st.floats()
words = st.text(max_size=5)
parts = st.builds(Part, words, st.dictionaries(words, counts, max_size=2))
told = st.builds(ChannelVitals, codes, st.integers(0, 5), st.none() | times, st.floats(0, 1e10), counts, counts)
vitals = st.builds(NodeVitals, counts, counts, counts, counts, counts, words, sources=st.tuples(parts))
summaries = st.builds(Summary, codes, times, times, floats, st.just("live"), floats, floats)
messages = st.builds(Status, st.tuples(told, told), vitals) | st.builds(Batch, counts, times, st.tuples(summaries))


@given(st.lists(messages, max_size=5))
@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
def test_nothing_that_a_node_says_breaks_the_status_or_reaches_the_terminal(said):
    member = Member("one", TOPOLOGY, NETWORK, Claims(TOPOLOGY.nodes).allows)
    for message in said:
        member.hear(msgspec.msgpack.decode(msgspec.msgpack.encode(message), type=Status | Batch), 0.0, START_NS)
    node, channels = member.status(1.0, None, {}, ())
    snapshot = Snapshot(nodes=(node,), channels=tuple(channels))
    assert msgspec.json.decode(msgspec.json.encode(snapshot), type=Snapshot) == snapshot
    assert all(each.channel.startswith("XX.") and len(each.channel) <= wire.LONGEST_NAME for each in channels)
    assert not any(ord(each) < 32 or 127 <= ord(each) < 160 for each in "".join(lines(snapshot, True)))


def test_a_status_beyond_its_bounds_is_dropped():
    dropped, one = Counter(), ChannelVitals(ChannelId("XX", "A"))
    for status in (
        Status((one,) * (wire.MOST_CHANNELS + 1)),
        Status((replace(one, record_s=float("nan")),)),
        Status(node=NodeVitals(spool_trouble="x" * (wire.LONGEST_TEXT + 1))),
    ):
        assert decode(encode(status), dropped) is None
    assert dropped == {"malformed": 3}


async def test_a_node_answers_on_its_own_host_with_a_long_path_and_a_full_disk(tmp_path):
    output = tmp_path / ("long" * 40)
    folder = output / "spool" / "one"
    folder.mkdir(parents=True)
    (folder / desk.SOCKET_NAME).touch()  # as after a kill
    field = Field(NAMES[:2])
    field.connected = False
    field.step(0.0)

    async def run(full):
        if full:
            (folder / f".{desk.FILE_NAME}.new").symlink_to("/dev/full")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(herald, field.statistics, lambda _: False, folder)
            await trio.testing.wait_all_tasks_blocked()
            snapshot = await trio.to_thread.run_sync(inquire, output)
            nursery.cancel_scope.cancel()
        return snapshot

    snapshot = await run(full=False)
    assert (snapshot.running, snapshot.boss, len(snapshot.channels), kinds(snapshot)) == (True, None, 6, ["link"])
    saved = (folder / desk.FILE_NAME).read_bytes()
    assert (await run(full=True)).running
    assert [(each.name, each.read_bytes()) for each in folder.iterdir()] == [(desk.FILE_NAME, saved)]

    result = CliRunner().invoke(app, ["status", str(output), "--node", "one"])
    assert result.exit_code == 1
    assert result.output.startswith("DOWN: node one is not running")
    assert " s old, from 20" in result.output
    assert json.loads(CliRunner().invoke(app, ["status", str(output), "--json"]).output)["running"] is False


def test_a_process_that_gives_no_answer_is_not_said_to_be_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(desk, "ANSWER_WITHIN_S", 0.05)
    monkeypatch.chdir(tmp_path)
    with socket.create_server(desk.SOCKET_NAME, family=socket.AF_UNIX):
        assert "gives no answer" in inquire(tmp_path).troubles[0].text
    assert "is not running" in inquire(tmp_path).troubles[0].text


def test_bad_input_and_files_that_were_cut_short(tmp_path):
    def error(*arguments):
        found = CliRunner().invoke(app, ["status", *map(str, arguments)]).exception
        assert isinstance(found, InputError)
        return str(found)

    assert "no such topology file or output folder" in error(tmp_path / "typo")
    (tmp_path / desk.FILE_NAME).write_text('{"version": 1, "running": tr')
    assert lines(inquire(tmp_path))[0].startswith("DOWN: nothing is running")
    desk.save(tmp_path, Snapshot(taken_ns=0))
    assert "--node two: no such node" in error(tmp_path, "--node", "two")
    desk.save(tmp_path, Snapshot(version=2))
    assert "format version 2" in error(tmp_path)
