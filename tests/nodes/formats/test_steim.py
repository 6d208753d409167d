"""Our own Steim-2 records, against ObsPy's reading and libmseed's writing."""

import io

import numpy as np
import obspy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.formats.libmseed import Parsed
from nodes.formats.packing import pack, pack_any
from nodes.formats.steim import pack_steim
from nodes.formats.times import DAY_NS
from pipeline.records import ChannelId, Packet

CHANNEL = ChannelId("XX", "A1", "", "EHZ")
NEW_YEARS_NS = [
    obspy.UTCDateTime(year, 1, 1).ns for year in (1971, 2000, 2001, 2024, 2025, 2100, 2101)
]  # no leap second


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 99),
    count=st.integers(1, 3000),
    rate_hz=st.sampled_from([1.0, 40.0, 100.0, 300.0, 4000.0, 32767.0]),
    new_year_ns=st.sampled_from(NEW_YEARS_NS),
    after_ns=st.integers(-3 * 10**9, 10**9) | st.sampled_from([0, -400, -50_000, 59 * 86400 * 10**9]),
    record_bytes=st.sampled_from([512, 4096]),
)
def test_records_hold_the_samples_and_have_libmseeds_headers(seed, count, rate_hz, new_year_ns, after_ns, record_bytes):
    random = np.random.default_rng(seed)
    peaks = np.repeat(2 ** random.integers(0, 29 - seed % 25, count), 9)[:count]
    packet = Packet(CHANNEL, new_year_ns + after_ns, rate_hz, random.integers(1 - peaks, peaks).astype(np.int32))
    ours, theirs = pack_steim(packet, record_bytes), pack_any(packet, record_bytes)
    read = obspy.read(io.BytesIO(ours), "MSEED")
    assert np.concatenate([each.data for each in read]).tolist() == packet.samples.tolist()
    assert abs(read[0].stats.starttime.ns - packet.start_ns) <= 500
    if packet.start_ns // DAY_NS == packet.end_ns // DAY_NS:  # libmseed gets a day at a time
        assert ours[:record_bytes] == theirs[:record_bytes]
    assert len(ours) <= len(theirs) + record_bytes
    parsed = Parsed(memoryview(ours), len(ours) // record_bytes, decode=True)
    assert (parsed.checks_out, parsed.drifts, len(parsed.stretches)) == (True, False, 1)


@pytest.mark.parametrize("step", [2**29 - 1, -(2**29), 2**29, -(2**29) - 1, 2**32 - 1])
def test_a_step_beyond_thirty_bits_is_left_to_libmseed(step):
    first = -(2**31) if step > 0 else 2**31 - 1
    packet = Packet(CHANNEL, 0, 100.0, np.array([first, first + step] + [first + step] * 9, np.int32))
    assert bool(pack_steim(packet, 512)) == (-(2**29) <= step < 2**29)
    assert obspy.read(io.BytesIO(pack(packet)), "MSEED")[0].data.tolist() == packet.samples.tolist()


@pytest.mark.parametrize(
    ("channel", "start_ns", "rate_hz"),
    [(ChannelId("XX", "LONGNAME", "", "HHZ"), 0, 100.0), (CHANNEL, -(10**9), 100.0), (CHANNEL, 0, 0.1)],
)
def test_other_codes_times_and_rates_are_left_to_libmseed(channel, start_ns, rate_hz):
    packet = Packet(channel, start_ns, rate_hz, np.arange(900, dtype=np.int32))
    assert pack(packet) == pack_any(packet, 512)


def test_a_record_too_large_for_its_count_is_left_to_libmseed():
    packet = Packet(CHANNEL, 0, 100.0, np.zeros(200_000, np.int32))
    assert sum(len(each) for each in obspy.read(io.BytesIO(pack(packet, 65536)), "MSEED")) == 200_000
