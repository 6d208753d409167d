"""A live stream gives the reports of the same samples as files, also across a restart."""

import math
import random
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import trio

from nodes.faults import Faults
from nodes.formats.miniseed import write_packets
from nodes.link.messages import START_OF_TIME_NS
from nodes.node.crew import Crew
from nodes.node.live import GATHER_S
from nodes.node.reading import Reader, read_reports
from nodes.sources.files import Files
from pipeline.earth.frame import Frame
from pipeline.earth.response import Response
from pipeline.earth.stations import Component, Network, Station
from pipeline.errors import InputError
from pipeline.picking.memory import memory_ns
from pipeline.picking.neural import NeuralPicker
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, ChannelId, Measurement, Onset, Packet, Summary
from tests.nodes.node.streams import MAKE_PICKER, S, Script, arrivals, between, piece, play, sensor
from tests.pipeline.picking.signals import START_NS, E, N, Z

GEOPHONE = Response.geophone(0.22, 0.7, 1e9)
NETWORK = Network(Frame(), tuple(Station("XX", code, 0, 0, 0, response=GEOPHONE) for code in "AB"))
A = Z.sensor
WHOLE = [*sensor("A", 150), *sensor("B", 150, seed=1, letters="Z")]


def as_files(whole, folder):
    write_packets(whole, folder)
    return Files([str(folder)])


def from_files(files, dips_deg=(), make_picker=MAKE_PICKER):
    reports, calibrations = [], {channel: NETWORK.calibrations(channel) for channel in files.channels}
    read_reports(files, make_picker, lambda some, _: reports.extend(some), dict(dips_deg), calibrations=calibrations)
    return reports


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    reports = from_files(as_files(WHOLE, tmp_path_factory.mktemp("whole")))
    assert {type(each) for each in reports} == {Onset, Summary, Measurement}
    return reports


def assert_equal_so_far(got, expected, until_s):
    """And that no position ever covered a report that was still to come."""
    assert not got.faults.statistics()
    assert got.reader.complete_ns > START_NS + until_s * S
    assert between(got.reports, 0, got.reader.complete_ns) == between(expected, 0, got.reader.complete_ns)
    assert set(got.reports) <= set(expected)
    promised = {}
    for _, reports, complete_ns, positions_ns, _ in got.calls:
        assert all(each.time_ns >= promised.get(each.channel.sensor, 0) for each in reports)
        assert complete_ns == min(positions_ns.values())
        promised = positions_ns


def shuffled(packet):
    return random.Random(packet.start_ns + ord(packet.channel.channel[-1])).uniform(0, 0.9)


def outage(packet):
    at_s = (packet.end_ns - START_NS) / S
    return 300 - at_s + at_s / 1000 + (packet.channel == N) if at_s > 60 else 0


@pytest.mark.parametrize(
    ("sizes", "delay_s", "speed"),
    [
        ((25, 25), shuffled, 1),
        ((25, 25), shuffled, math.inf),
        ((100, 700), lambda packet: 45 * (packet.channel.station == "B"), 1),
        ((100, 700), outage, 1),
        ((900, 6600), lambda packet: 0, 1),
        ((900, 6600), outage, 30),
        ((300, 300), lambda packet: 1000 * "ZNE".index(packet.channel.channel[-1]), math.inf),
    ],
)
def test_live_equals_files(expected, sizes, delay_s, speed):
    sent = arrivals(WHOLE, sizes, delay_s=delay_s)
    copies = [(at_s + 0.3 * number % 50, packet) for number, (at_s, packet) in enumerate(sent[::3])]
    recut = [(sent[-1][0], piece(each, first, first + 77)) for each in WHOLE for first in range(5, 2000, 90)]
    got = play(Script(sorted(sent + copies + recut, key=lambda each: each[0]), speed), network=NETWORK)
    assert_equal_so_far(got, expected, 135)
    assert sorted(map(id, got.tapped)) == sorted(id(packet) for _, packet in sent)
    for channel, counts in got.counts.items():
        doubled = sum(len(packet.samples) for _, packet in copies + recut if packet.channel == channel)
        assert (counts.samples, counts.duplicate_samples) == (15_000, doubled)
        assert counts.gaps == counts.late_samples == counts.misdated_samples == counts.clock_steps == 0
        assert (counts.rate_hz, counts.end_ns) == (100, START_NS + 150 * S)
        assert counts.packet_s == len([packet for _, packet in sent if packet.channel == channel][-1].samples) / 100


@pytest.mark.parametrize("speed", [1, math.inf])
def test_gaps_of_any_length_are_as_in_files(tmp_path, speed):
    spans = {Z: [(0, 3000), (3200, 6000)], N: [(0, 6000)], E: [(500, 1000), (1001, 6000)]}
    shifts = [(7000, 9000, 0.003), (9000, 12_000, 100), (12_000, 15_000, 1000)]
    whole = [piece(each, *span) for each in WHOLE[:3] for span in [*spans[each.channel], *shifts]]
    got = play(Script(arrivals(whole, (100, 300)), speed), network=NETWORK, after_s=35)
    assert_equal_so_far(got, from_files(as_files(whole, tmp_path)), 1135)
    assert [got.counts[each].gaps for each in (Z, N, E)] == [4, 3, 4]
    assert got.tasks == 1 + 4  # the source's, and one crew


def test_an_onset_leaves_with_the_packet_that_settles_it():
    got = play(Script(arrivals(sensor(seconds=60))))
    lag_s = MAKE_PICKER(100.0, 0).lag / 100
    onsets = [(at_s, each) for at_s, reports, *_ in got.calls for each in reports if isinstance(each, Onset)]
    delays_s = [at_s - (each.time_ns - START_NS) / S for at_s, each in onsets if each.strength > 8]
    assert len(delays_s) >= 2
    assert max(delays_s) <= lag_s / 4 + 0.3


def test_a_silent_component_holds_its_sensor_for_the_wait_and_a_silent_station_only_the_mark(tmp_path):
    whole = [WHOLE[0], WHOLE[1], piece(WHOLE[2], 0, 4000), piece(WHOLE[2], 11_000), piece(WHOLE[3], 0, 3000)]
    got = play(Script(arrivals(whole, (100, 100))), wait_s=20, network=NETWORK)
    assert_equal_so_far(got, expected := from_files(as_files(whole, tmp_path)), 15)
    behind_s = [at_s - (positions_ns[A] - START_NS) / S for at_s, _, _, positions_ns, _ in got.calls]
    assert 60 <= next(call[0] for call in got.calls if call[3][A] > START_NS + 40 * S) <= 61.5
    assert max(behind_s) < 12
    assert got.reader.complete_ns < START_NS + 30 * S
    own = [each for each in expected if each.channel.sensor == A]
    assert set(between(own, 0, START_NS + 135 * S)) <= set(got.reports)


@pytest.fixture
def steps(monkeypatch):
    taken, hand_out = [], Crew.hand_out
    monkeypatch.setattr(Crew, "hand_out", lambda self, *given: taken.append(0) or hand_out(self, *given))
    return taken


def test_a_backlog_is_picked_in_large_steps(steps):
    got = play(Script(arrivals(WHOLE[:3], (10, 10)), math.inf))
    assert got.counts[Z].samples == 15_000
    assert 0 < len(steps) <= 5


def test_packets_that_come_one_by_one_share_their_steps(steps):
    got = play(Script(arrivals(sensor(seconds=10), (1, 3))))
    assert got.counts[Z].samples == 1000
    assert 0 < len(steps) <= 10 / GATHER_S


def test_a_hint_leaves_with_its_step_though_no_position_moves(steps, monkeypatch):
    monkeypatch.setattr(Crew, "hints", lambda self: [Onset(Z, START_NS, 0.01, 4.0)])
    assert len(play(Script(arrivals(sensor(seconds=20)))).calls) >= len(steps) > 70


def test_dips_come_from_the_network(tmp_path):
    whole = sensor(seconds=40, letters="132")
    dips_deg = {each.channel: dip for each, dip in zip(whole, (-90.0, 0.0, 0.0), strict=True)}
    components = tuple(Component("", each.channel, dip_deg=dip) for each, dip in dips_deg.items())
    network = Network(Frame(), (Station("XX", "A", 0, 0, 0, components=components, response=GEOPHONE),))
    got, files = play(Script(arrivals(whole, (200, 200))), network=network), as_files(whole, tmp_path)
    assert_equal_so_far(got, from_files(files, dips_deg), 25)
    assert not set(got.reports) <= set(from_files(files))


def test_slow_channels_are_named_once_and_useless_packets_do_no_harm(caplog):
    slow = [Packet(ChannelId("XX", "A", "", "LHZ"), START_NS + n * 9 * S, 1.0, np.arange(9)) for n in range(3)]
    useless = [Packet(N, START_NS, math.nan, np.arange(9)), piece(WHOLE[0], 0, 0)]
    got = play(Script([(0, each) for each in slow + useless]), picker=PickerSettings(lowest_hz=2))
    assert ["XX.A..LHZ" in message for message in caplog.messages] == [True, False]
    assert (got.calls, got.tapped, got.reader.complete_ns) == ([], [], START_OF_TIME_NS)


class Failing(Script):
    def __init__(self, arrivals, errors):
        super().__init__(arrivals, math.inf)
        self.errors = errors

    async def run(self, deliver, since_ns):
        if self.errors:
            self.asked.append(dict(since_ns))
            await deliver([packet for _, packet in self.arrivals[: len(self.arrivals) // 2]])
            raise self.errors.pop()
        await super().run(deliver, since_ns)


def test_a_source_that_fails_is_run_again_and_nothing_is_lost(expected):
    source = Failing(arrivals(WHOLE, (300, 300)), [OSError("gone")] * 12)
    got = play(source, network=NETWORK)
    assert [(fault.part, fault.times) for fault in got.faults.statistics()] == [("it", 12)]
    assert START_NS + 50 * S < source.asked[-1][A] <= START_NS + 75 * S
    assert between(got.reports, 0, START_NS + 135 * S) == between(expected, 0, START_NS + 135 * S)


def test_what_the_user_must_mend_passes_through():
    with pytest.RaisesGroup(pytest.RaisesExc(InputError, match="port in use")):  # the group is the test's own
        play(Failing([], [ExceptionGroup("", [InputError("port in use")])]))


def jitter_s(at_s):
    return random.Random(at_s).uniform(-4e-4, 4e-4)


def loudness(window):
    """Stands in for PhaseNet."""
    p = 1 - np.exp(-((window[2] / 4) ** 2))
    return np.array([1 - p, p, 0 * p], np.float32)


NEURAL = partial(NeuralPicker, loudness, PickerSettings(kind="phasenet", threshold=0.5))


@pytest.mark.parametrize(
    ("rate_hz", "make_picker", "keeps_warmups"),
    [(100.0, MAKE_PICKER, False), (120.0, MAKE_PICKER, True), (100.0, NEURAL, False), (1500.0, MAKE_PICKER, True)],
)
def test_a_restart_anywhere_gives_the_very_same_reports(rate_hz, make_picker, keeps_warmups):
    remembered_ns = memory_ns(make_picker, rate_hz, NETWORK.calibrations(Z))
    whole = sensor(seconds=1.6 * remembered_ns / S, rate_hz=rate_hz, letters="ZN")
    sizes, jitter = (round(rate_hz * remembered_ns / S / share) for share in (50, 25)), keeps_warmups * 100 / rate_hz
    sent = arrivals(whole, tuple(sizes), shift_s=lambda at_s: jitter * jitter_s(at_s))
    undisturbed = play(Script(sent), network=NETWORK, make_picker=make_picker)
    calls, kinds = undisturbed.calls[:-4], set()
    for *_, positions_ns, warmups in [calls[3], *random.Random(0).sample(calls[len(calls) * 2 // 3 :], 2)]:
        source = Script(sent, math.inf)
        more = {"warmups": warmups} if keeps_warmups else {}
        got = play(source, positions_ns, network=NETWORK, make_picker=make_picker, **more)
        assert between(got.reports, 0, END_OF_TIME_NS) == between(undisturbed.reports, positions_ns[A], END_OF_TIME_NS)
        first_ns = min(each.start_ns for each in got.tapped)
        assert source.asked[0][A] <= first_ns + S // 100
        assert abs(first_ns - max(START_NS, positions_ns[A] - remembered_ns)) < S / 10
        assert all(call[3][A] >= positions_ns[A] for call in got.calls)
        kinds |= {type(each) for each in got.reports}
    assert kinds == {Onset, Summary, Measurement}


def test_a_sensor_that_is_not_heard_again_keeps_its_position_and_holds_the_mark_for_the_wait():
    other = ChannelId("XX", "B", "", "HH")
    got = play(Script(arrivals(WHOLE[:3], (500, 500)), math.inf), {other: START_NS}, after_s=31)
    assert {complete_ns for at_s, _, complete_ns, *_ in got.calls if at_s <= 30} == {START_NS}
    assert got.reader.positions_ns[other] == START_NS < got.reader.positions_ns[A] == got.calls[-1][2]


def test_a_position_that_a_bad_clock_left_in_the_future_is_given_up():
    far_ns = 4_000_000_000 * S
    source = Script([])
    play(source, {A: far_ns})
    assert source.asked[0][A] < far_ns - 10 * 365 * 86_400 * S
    for ahead_s in (200, 3600):
        got = play(Script(arrivals(WHOLE[:3], (100, 100))), {A: START_NS + ahead_s * S})
        assert min(each.time_ns for each in got.reports) < START_NS + 42 * S
        assert START_NS + 135 * S < got.reader.complete_ns < START_NS + 150 * S


@pytest.mark.parametrize(("rate_hz", "says"), [(100.0, True), (120.0, True), (100.0, False)])
def test_resumed_files_are_picked_only_as_far_back_as_is_remembered(tmp_path, rate_hz, says):
    def make_picker(*given):
        picker = MAKE_PICKER(*given)
        memory = {"memory": picker.memory} if says else {}
        return SimpleNamespace(
            lag=picker.lag, feed=lambda rows: fed.append(rows.shape[1]) or picker.feed(rows), **memory
        )

    files, reports, tapped, fed = as_files(sensor(seconds=400, rate_hz=rate_hz), tmp_path), [], [], []
    resume_ns, calibrations = START_NS + 300 * S, {channel: NETWORK.calibrations(channel) for channel in files.channels}
    reader = Reader("it", files, make_picker, {}, Faults(), resume_ns, calibrations, tapped.extend)

    async def deliver(some):
        reports.extend(some)

    trio.run(reader.run, deliver, None, 30.0)
    assert between(reports, 0, END_OF_TIME_NS) == between(from_files(files), resume_ns, END_OF_TIME_NS)
    counts = reader.statistics().workers[Z]
    assert (sum(fed) < 350 * rate_hz) == says
    assert (counts.rate_hz, counts.gaps, round((counts.end_ns - START_NS) / S, 6)) == (rate_hz, 0, 400)
    assert sum(len(each.samples) for each in tapped) == 3 * 400 * rate_hz
