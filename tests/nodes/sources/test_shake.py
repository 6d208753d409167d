import errno
import socket
import time

import numpy as np
import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.formats.datacast import parse_datagram
from nodes.sources import shake
from nodes.sources.shake import Datacast, Shake
from nodes.topology.schema import ShakeSource
from pipeline.errors import InputError
from pipeline.records import ChannelId

START_MS = 1_580_372_810_003
HOME, OTHER, THIRD = "127.0.0.1", "127.0.0.2", "127.0.0.3"


def datagram(number, code="EHZ", step_ms=250, late_ms=0, base=0):
    """Its samples count up through the whole stream."""
    stamp_ms = START_MS + round(number * step_ms + late_ms)
    counts = ", ".join(str(base + 25 * number + each) for each in range(25))
    return f"{{'{code}', {stamp_ms // 1000}.{stamp_ms % 1000:03}, {counts}}}".encode()


def datacast(**keys):
    return Datacast(ShakeSource(station="AM.R1234.00", **keys))


def fed(cast, contents, host=HOME, now_s=0.0):
    return [packet for content in contents for packet in cast.feed(content, host, now_s)]


def values(packets):
    return [int(value) for packet in packets for value in packet.samples]


def times_ms(packets):
    return [(packet.start_ns - START_MS * 10**6) / 1e6 for packet in packets]


@given(st.integers(0, 9 * 10**12), st.lists(st.integers(-(2**31), 2**31 - 1), min_size=1, max_size=100), st.booleans())
def test_a_datagram_is_read_exactly(stamp_ms, counts, trimmed):
    stamp = f"{stamp_ms // 1000}.{stamp_ms % 1000:03}"
    stamp = stamp.rstrip("0").rstrip(".") if trimmed else stamp
    parsed = parse_datagram(f"{{'ENE', {stamp}, {str(counts)[1:-1]}}}\n".encode())
    assert (parsed.code, parsed.stamp_ns, parsed.samples.tolist()) == ("ENE", stamp_ms * 10**6, counts)


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"TERM",
        b"{'EHZ', 1580372810.003}",
        b"{'EHZ', 1580372810.003, 16235, 162",
        b"{'EHZ', 1580372810.003, 1, , 2}",
        b"{'EHZ', 1580372810.003, 1 2}",
        b"{'EHZ', 1580372810.003, 1.5}",
        b"{'EHZ', 1580372810.003, 1_000}",
        b"{'EHZ', 1580372810.003, 1+1}",
        b"{'EHZ', 1580372810.003, 2147483648}",
        b"{'EHZ', nan, 1}",
        b"{'EHZ', 9999999999.0, 1}",
        b"{'E.Z', 1580372810.003, 1}",
        datagram(0) + datagram(1),
        b"{'EHZ', 1580372810.003" + b", 1" * 3000 + b"}",
    ],
    ids=lambda content: repr(content[-20:]),
)
def test_anything_else_is_refused(content):
    with pytest.raises(ValueError, match=r"^(it|a count)"):
        parse_datagram(content)


@st.composite
def garbled(draw):
    content = bytearray(datagram(draw(st.integers(0, 5)), draw(st.sampled_from(["EHZ", "ENN", "HDF"]))))
    for _ in range(draw(st.integers(0, 3))):
        place = draw(st.integers(0, len(content)))
        letters = st.text("0123456789-,.{}' e", max_size=12).map(str.encode)
        content[place : place + draw(st.integers(0, 4))] = draw(letters | st.binary(max_size=4))
    return bytes(content)


@settings(max_examples=150)
@given(st.lists(garbled() | st.binary(max_size=400), max_size=10))
def test_fuzzed_datagrams_are_read_or_counted(contents):
    cast, refused = datacast(), 0
    for content in contents:
        try:
            parsed = parse_datagram(content)
        except ValueError:
            refused += 1
        else:
            assert parsed.samples.tolist() == [int(field) for field in content.strip()[:-1].split(b",")[2:]]
    packets = fed(cast, [*map(datagram, range(-3, 0)), *contents])
    assert all(0 <= packet.start_ns < packet.end_ns < 2**63 for packet in packets)
    assert cast.notices.counts["malformed datagrams"] == refused


@given(st.integers(0, 999), st.sampled_from([50.0, 100.0, 300.0, 1000.0]))
def test_jittery_stamps_give_one_unbroken_run(seed, rate_hz):
    late_ms = np.random.default_rng(seed).uniform(-0.5, 0.5, 60) if rate_hz == 300 else None
    late_ms = np.random.default_rng(seed).integers(-1, 2, 60) if late_ms is None else late_ms
    contents = [datagram(n, step_ms=25_000 / rate_hz, late_ms=late_ms[n]) for n in range(60)]
    packets = fed(datacast(rate_hz=rate_hz), contents)
    assert values(packets) == list(range(1500))
    assert {(each.channel, each.rate_hz) for each in packets} == {(ChannelId("AM", "R1234", "00", "EHZ"), rate_hz)}
    np.testing.assert_allclose(times_ms(packets), round(late_ms[0]) + np.arange(60) * 25_000 / rate_hz, atol=1e-5)


def test_gaps_disorder_steps_and_stray_stamps_pass_as_they_are():
    sent = [(0, 0), (1, 1), (2, -1), (4, 1), (3, -1), (5, 0), (5, 0), (9, 1), (10, -START_MS), (11, 1)]
    sent += [(12, 137), (13, 138), (14, -863), (15, -864), (900, 4)]
    packets = fed(datacast(), [datagram(number, late_ms=late_ms) for number, late_ms in sent])
    kept = [(0, 0), (1, 0), (2, 0), (4, 0), (3, 0), (5, 0), (9, 0), (10, -START_MS), (11, 0)]
    kept += [(12, 137), (13, 137), (14, -863), (15, -863), (900, 4)]
    assert times_ms(packets) == [250 * number + late_ms for number, late_ms in kept]
    assert [packet.samples[0] for packet in packets] == [25 * number for number, _ in kept]


def test_a_drifting_clock_is_followed_and_named(caplog):
    cast = datacast()
    packets = fed(cast, [datagram(n, step_ms=250.05) for n in range(500)])
    assert values(packets) == list(range(12_500))
    np.testing.assert_allclose(times_ms(packets), np.arange(500) * 250.05, atol=5.5)
    assert np.count_nonzero(np.diff(times_ms(packets)) != 250) == cast.notices.counts["clock slips"] == 4
    [message] = caplog.messages
    assert "drifted +6 ms" in message


def test_a_link_that_loses_a_third_costs_no_more(caplog):
    numbers = [*np.flatnonzero(np.random.default_rng(0).random(3000) > 1 / 3), 3000, 3001, 3002]
    assert times_ms(fed(datacast(), map(datagram, numbers))) == [250 * number for number in numbers]
    assert not caplog.messages


@pytest.mark.parametrize(("true_hz", "set_hz"), [(50, 100), (100, 50), (80, 100)])
def test_a_wrong_rate_gives_nothing_and_names_the_right_one(caplog, true_hz, set_hz):
    cast = datacast(rate_hz=set_hz)
    assert not fed(cast, [datagram(n, step_ms=25_000 / true_hz) for n in range(100) if n % 17 != 5])
    [message] = caplog.messages
    assert f"show {true_hz} samples a second, but rate_hz is {set_hz}" in message
    assert cast.trouble(0.0) == message
    right = fed(cast, [datagram(n, step_ms=25_000 / set_hz) for n in range(1000, 1010)])
    assert values(right) == list(range(25_000, 25_250))
    assert not cast.trouble(0.0)


def test_channels_are_chosen_and_what_is_left_out_is_named_once(caplog):
    cast = datacast(channels=("*.*.*.?H?", "*.*.*.HDF"))
    contents = [each for n in range(5) for each in (datagram(n), datagram(n, "ENZ"), datagram(n, "HDF"), b"\xff\n")]
    assert values(fed(cast, contents)) == list(range(125))
    pressure, malformed = caplog.messages
    assert "AM.R1234.00.HDF" in pressure
    assert r"b'\xff\n'" in malformed
    assert cast.notices.counts["malformed datagrams"] == 5
    nothing = datacast(channels=("XX.*.*.*",))
    assert not fed(nothing, contents)
    assert "no seismic channel" in nothing.trouble(0.0)


def test_channels_are_bounded_and_stray_codes_keep_no_true_one_out():
    cast = datacast()
    fed(cast, [datagram(0, f"{code:03}") for code in range(500)])
    assert len(fed(cast, map(datagram, range(4)))) == 4
    packets = fed(cast, [datagram(n, f"{code:03}") for code in range(100) for n in range(4, 8)] + [datagram(4)])
    assert len({packet.channel for packet in packets}) == 15 + 1


def test_a_second_shake_is_kept_out_even_once_the_first_is_silent(caplog):
    cast, packets = datacast(), []
    for n in range(100):
        packets += fed(cast, [datagram(n)] * (n < 10), HOME, n / 4)
        packets += fed(cast, [datagram(n, base=10**6)], OTHER, n / 4)
    assert values(packets) == list(range(250))
    [message] = caplog.messages
    assert f"both {HOME} and {OTHER}" in message
    assert cast.trouble(25.0) == message


def test_a_shake_may_change_its_address(caplog):
    cast = datacast()
    fed(cast, map(datagram, range(5)))
    assert len(fed(cast, map(datagram, range(240, 245)), THIRD, 60.0)) == 5
    assert THIRD in caplog.messages[0]


@pytest.mark.parametrize("apart_ms", [0, 3, 117, 60_000])
def test_two_shakes_behind_one_address_are_not_mixed(caplog, apart_ms):
    cast = datacast()
    assert not fed(cast, [each for n in range(50) for each in (datagram(n), datagram(n, late_ms=apart_ms, base=7))])
    assert "two Shakes" in caplog.messages[0]


def test_two_shakes_that_take_turns_in_bursts_are_named(caplog):
    fed(datacast(), [datagram(4 * turn + n, base=base) for turn in range(5) for base in (0, 7) for n in range(4)])
    [message] = caplog.messages
    assert "two Shakes" in message


def test_the_sender_filter_is_trouble_only_while_the_shake_is_not_heard():
    cast = datacast(sender=OTHER)
    assert not fed(cast, map(datagram, range(5)))
    assert f"from {HOME}" in cast.trouble(0.0)
    assert len(fed(cast, map(datagram, range(5)), f"::ffff:{OTHER}")) == 5
    assert not cast.trouble(0.0)


@pytest.mark.parametrize("keys", [{"station": "R1234"}, {"sender": "rs.local"}, {"listen": "8888"}])
def test_bad_settings(keys):
    with pytest.raises(InputError, match=f"{next(iter(keys))} must"):
        Shake(ShakeSource(**{"station": "AM.R1234.00", **keys}))


@pytest.fixture
def wire():
    """A source on a free port, and a way to send to it."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((HOME, 0))
        address = probe.getsockname()
    source = Shake(ShakeSource(station="AM.R1234.--", listen=f"{HOME}:{address[1]}"))

    def send(contents):
        for content in contents:
            with socket.socket(type=socket.SOCK_DGRAM) as sender:  # a Shake may well use a new port each time
                sender.sendto(content, address)

    return source, send


async def until(condition):
    deadline_s = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline_s
        await trio.sleep(0.005)


async def test_over_udp_nothing_is_lost_between_runs_or_in_a_cancelled_delivery(wire):
    source, send = wire
    packets, entered = [], trio.Event()

    async def stuck(_):
        entered.set()
        await trio.sleep_forever()

    async def deliver(batch):
        packets.extend(batch)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(source.run, stuck, {})
        await until(lambda: source._socket)
        send([*map(datagram, range(5)), b"", b"1" * 20_000])
        await until(entered.is_set)
        nursery.cancel_scope.cancel()
    send(map(datagram, range(5, 100)))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(source.run, deliver, {})
        await until(lambda: len(packets) >= 100)
        nursery.cancel_scope.cancel()
    assert values(packets) == list(range(2500))
    assert packets[0].channel == ChannelId("AM", "R1234", "", "EHZ")
    assert source.statistics().counts == {"datagrams": 102, "malformed datagrams": 2}


async def test_a_port_in_use_and_silence(wire, nursery, monkeypatch):
    source, _ = wire
    nursery.start_soon(source.run, None, {})
    await until(lambda: source._socket)
    with pytest.raises(InputError, match=f"{source._address}: the port is already in use"):
        await Shake(ShakeSource(station="AM.R5678.00", listen=str(source._address))).run(None, {})
    monkeypatch.setattr(shake, "_SILENT_S", 0.0)
    assert "only this computer can reach" in source.statistics().trouble
    nursery.cancel_scope.cancel()
    await trio.testing.wait_all_tasks_blocked()


async def test_an_address_that_comes_up_late_is_waited_for(wire, monkeypatch):
    def not_yet(*_):
        raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")

    source, _ = wire
    monkeypatch.setattr(shake, "_REBIND_S", 0.01)
    async with trio.open_nursery() as nursery:
        with monkeypatch.context() as patch:
            patch.setattr(shake, "_bound", not_yet)
            nursery.start_soon(source.run, None, {})
            await until(lambda: "no such address" in source.statistics().trouble)
        await until(lambda: source._socket)
        assert "no such address" not in source.statistics().trouble
        nursery.cancel_scope.cancel()
