"""Fuzzing of all that reads a server's bytes, and the patterns that globs become."""

import struct
from collections import Counter
from fnmatch import fnmatchcase
from itertools import pairwise

import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import astuple

from nodes.formats.libmseed import Damaged, decode_record
from nodes.sources.seedlink.framing import LARGEST_PAYLOAD_BYTES, Data, Info, Parser, Trouble
from nodes.sources.seedlink.handshake import StationList
from nodes.sources.seedlink.session import Session
from nodes.sources.seedlink.subscription import Subscription
from nodes.sources.seedlink.wishes import Station, Wishes
from nodes.sources.selection import selected
from nodes.topology.schema import SeedLinkSource
from pipeline.records import ChannelId
from tests.seedlink_data import at, noise
from tests.seedlink_server import Record, frame, info_frames, pack

RECORDS = [record for form in ((128, 2), (512, 2), (300, 3)) for record in pack(noise(seconds=3), *form)[:3]]
WORDS = [b"SL", b"SE", b"SE2D", b"SL00000A", b"SLINFO *", b"END", b"OK\r\n", b"ERROR", b"ERROR no\r\n", b"XX R1 a\r\n"]
LIST = info_frames('<seedlink><station name="R1" network="XX"/></seedlink>')
HELLO = {3: b"SeedLink v3.1\r\n\r\n", 4: b"SeedLink v4.0 :: SLPROTO:4.0\r\nsite\r\n"}
both = pytest.mark.parametrize("version", [3, 4])


def damage(content, changes, length):
    content = bytearray(content)
    for place, value in changes:
        content[place % len(content)] = value
    return bytes(content[:length])


def streams(version):
    whole = st.sampled_from([LIST, *(frame(version, number, record) for number, record in enumerate(RECORDS))])
    changes = st.lists(st.tuples(st.integers(0, 100) | st.integers(0, 600), st.integers(0, 255)), max_size=4)
    damaged = st.builds(damage, whole, changes, st.none() | st.integers(0, 600))
    return st.lists(whole | damaged | st.sampled_from(WORDS) | st.binary(max_size=60), max_size=12).map(b"".join)


def parse(version, pieces):
    parser, frames = Parser(), []
    parser.version = version
    for piece in pieces:
        parser.feed(piece)
        while (found := parser.frame()) is not None:
            if isinstance(found, Data):
                stretch, samples, checks_out = astuple(found.record)
                found = (found.number, stretch, None if samples is None else samples.tobytes(), checks_out)
            frames.append(found)
        assert len(parser._buffer) < LARGEST_PAYLOAD_BYTES + 100
    return frames, parser.garbage_bytes


def cut(content, size):
    return [content[start:end] for start, end in pairwise(range(0, len(content) + size, size))]


@both
@given(data=st.data(), size=st.integers(1, 700))
def test_any_cutting_gives_the_same(version, data, size):
    content = data.draw(streams(version))
    assert parse(version, cut(content, size)) == parse(version, [content])


@both
@given(data=st.data())
def test_the_stream_is_found_again_after_any_damage(version, data):
    """At the latest once the largest packet that a header can claim has passed."""
    content = data.draw(streams(version)) + bytes(LARGEST_PAYLOAD_BYTES + 100) + frame(version, 77, RECORDS[0])
    frames, _ = parse(version, cut(content, 50_000))
    assert frames[-1] == parse(version, [frame(version, 77, RECORDS[0])])[0][0]


@both
@given(data=st.data(), answers=st.sampled_from([0, 1, 3, 5, 5, 5]), wait_s=st.sampled_from([0, 1, 40, 100]))
def test_a_session_survives_any_answer(version, data, answers, wait_s):
    subscription = Subscription(SeedLinkSource(address="server:1", channels=("XX.R*.*.HH?",)), {}, Counter())
    opening = HELLO[version] + (LIST + b"OK\r\n" * min(answers, 3) if version == 3 else b"OK\r\n" * answers)
    for _ in range(2):
        session = Session(subscription)
        for piece in cut(opening[: data.draw(st.none() | st.integers(0, 60))] + data.draw(streams(version)), 600):
            for packet in session.receive(piece, at(0)):
                assert selected(packet.channel, ["XX.R*.*.HH?"])
                assert packet.rate_hz > 0
            session.waited(wait_s)
        for _ in range(4):
            session.waited(100)
        assert session.over
        assert session.trouble.isprintable()


def test_a_claimed_size_is_not_waited_for():
    huge = struct.pack("<4sIQB", b"SEJI", 2**32 - 1, 0, 0)
    frames, garbage = parse(4, [huge + frame(4, 9, RECORDS[0])])
    assert ([found[0] for found in frames], garbage) == ([9], len(huge))


def test_a_claimed_number_of_samples_is_not_allocated():
    with pytest.raises(Damaged):
        decode_record(RECORDS[0].content[:30] + b"\xff\xff" + RECORDS[0].content[32:])


@both
@pytest.mark.parametrize("order", "<>")
def test_records_that_obspy_wrote(version, order, tmp_path):
    (packet,) = noise("XX.R1..HHZ", 1)
    header = {"network": "XX", "station": "R1", "channel": "HHZ", "sampling_rate": 100, "starttime": 1_600_000_000}
    obspy.Trace(packet.samples, header).write(tmp_path / "a", "MSEED", reclen=1024, byteorder=order, encoding="STEIM1")
    (found,), _ = parse(version, [frame(version, 1, Record(packet.channel, 0, 0, (tmp_path / "a").read_bytes()))])
    assert (found[1].channel, found[1].start_ns, found[2]) == (packet.channel, at(0), packet.samples.tobytes())


@pytest.mark.parametrize("answer", [b"HTTP/1.1 400 Bad Request\r\n", b"\0" * 5000])
def test_another_kind_of_server_is_named(answer):
    session = Session(Subscription(SeedLinkSource(address="server:1"), {}, Counter()))
    session.receive(answer, at(0))
    assert "does not speak SeedLink" in session.trouble


def test_a_list_of_stations_is_bounded_and_expands_nothing():
    text = b"""<!DOCTYPE s [<!ENTITY a "AAAA">]><s><station name="&a;" network="XX"/>
        <station description="a &lt; b" network='YY'\n name = "B1"><stream seedname="HHZ"/></station></s>"""
    assert StationList().add(Info(text, True)) == [Station("YY", "B1")]
    with pytest.raises(Trouble, match="over 4 MB"):
        StationList().add(Info(b"<station " * 500_000, False))


def test_a_value_that_never_ends_does_not_stall_the_list():
    text = b'<station name="' + b" " * 2_000_000 + b'<station name=" A " network="XX">'
    assert StationList().add(Info(text, True)) == [Station("XX", "A")]


@pytest.mark.parametrize(
    ("glob", "stations", "v3", "v4"),
    [
        ("*.*.*.*", ["*.*"], [], []),
        ("XX.R*.*.HH?", ["XX.R*"], ["HH?"], ["*_H_H_?"]),
        ("xx.r1.00.hh[zn]", ["XX.R1"], ["00HHN", "00HHZ"], ["00_H_H_N", "00_H_H_Z"]),
        ("XX.R[1-3].--.*Z", ["XX.R1", "XX.R2", "XX.R3"], ["??Z"], ["_*_*_Z"]),
        ("XX.R[!1]..H*", ["XX.R?"], ["H??"], ["_H_*_*"]),
        ("XX", ["XX.*"], [], []),
    ],
)
def test_requests_are_narrow(glob, stations, v3, v4):
    wishes = Wishes([glob])
    asked = wishes.named + wishes.patterns
    assert (list(map(str, asked)), wishes.selectors(asked, 3), wishes.selectors(asked, 4)) == (stations, v3, v4)


@st.composite
def channels_and_globs(draw):
    codes = [draw(st.text("AB1", min_size=least, max_size=most)) for least, most in ((1, 2), (1, 3), (0, 2), (3, 3))]
    ways = ["{}", "{}", "?", "*", "{}*", "[{}Z]", "[!Z]", "[0-9A-C]"]
    parts = ["".join(draw(st.sampled_from(ways)).format(letter) for letter in code) for code in codes]
    short = [".".join(parts[:size]) for size in (1, 2, 3)] + [f"{parts[0]}.*.{parts[3]}", f"*{parts[3]}"]
    return ChannelId(*codes), draw(st.just(".".join(parts)) | st.sampled_from(short))


@given(channels_and_globs(), channels_and_globs())
def test_requests_leave_out_nothing_that_is_wanted(wanted, other):
    channel, glob = wanted
    assert selected(channel, [glob])
    wishes, station = Wishes([other[1], glob]), Station(channel.network, channel.station)
    assert wishes.covers(station)
    first = next(asked for asked in wishes.named + wishes.patterns if all(map(fnmatchcase, station, asked)))
    stream = "_".join([channel.location, *channel.channel])
    assert any(fnmatchcase(stream, selector) for selector in wishes.selectors([first], 4) or ["*"])
    stream = channel.location.ljust(2) + channel.channel
    assert any(fnmatchcase(stream, selector.rjust(5, "?")) for selector in wishes.selectors([first], 3) or [""])
