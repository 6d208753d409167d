"""The SDS ring, read back with ObsPy."""

import errno
import random
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.clients.filesystem.sds import Client

from nodes.formats.times import DAY_NS
from nodes.waveforms.ring import Ring
from nodes.waveforms.trimming import cut_runs
from pipeline.records import ChannelId, Packet

CHANNELS = [ChannelId("XX", "A", "00", "HHZ"), ChannelId("XX", "B", "", "HHZ")]
MIDNIGHT_NS, STEP_NS = 20_089 * DAY_NS, 10**7
SAMPLES = np.random.default_rng(1).integers(-20_000, 20_000, 1_000_000, np.int32)


def packet(first, stop, channel=CHANNELS[0], zero_ns=MIDNIGHT_NS):
    return Packet(channel, zero_ns + first * STEP_NS, 100.0, SAMPLES[first:stop])


def ring_in(folder, size_bytes=10**9, reserve_bytes=0):
    return Ring(Path(folder), "hill", size_bytes, reserve_bytes)


def day_files(folder):
    return sorted(Path(folder).glob("*/*/*/*/*"))


def held(folder, channel=CHANNELS[0], zero_ns=MIDNIGHT_NS):
    """The index of every sample on disk, once each is seen to be right."""
    indices = []
    for trace in (trace for path in day_files(folder) for trace in obspy.read(path, "MSEED").select(id=str(channel))):
        first = (trace.stats.starttime.ns - zero_ns) // STEP_NS
        assert np.array_equal(trace.data, SAMPLES[first : first + len(trace)])
        indices += range(first, first + len(trace))
    return sorted(indices)


def test_obspys_client_reads_it_across_the_new_year(tmp_path):
    zero_ns = MIDNIGHT_NS - 1234 * STEP_NS
    ring_in(tmp_path).write([packet(n, n + 500, each, zero_ns) for n in range(0, 5000, 500) for each in CHANNELS])
    assert day_files(tmp_path)[0] == tmp_path / "2024/XX/A/HHZ.D/XX.A.00.HHZ.D.2024.366"
    start = obspy.UTCDateTime(ns=zero_ns)
    stream = Client(str(tmp_path)).get_waveforms("XX", "*", "*", "HHZ", start, start + 60)
    assert [(each.stats.starttime, each.data.tolist()) for each in stream] == [(start, SAMPLES[:5000].tolist())] * 2


@given(st.lists(st.tuples(st.integers(0, 3000), st.integers(1, 900), st.integers(0, 2)), min_size=1, max_size=12))
def test_any_order_overlap_and_restart_leaves_each_sample_once(deliveries):
    zero_ns, batch = MIDNIGHT_NS - 1500 * STEP_NS, []
    wanted = sorted({index for first, count, _ in deliveries for index in range(first, first + count)})
    with TemporaryDirectory() as folder:
        ring = ring_in(folder)
        for first, count, then in deliveries:
            batch.append(packet(first, first + count, zero_ns=zero_ns))
            if then:
                ring.write(batch)
                ring, batch = ring_in(folder) if then == 2 else ring, []
        ring.write(batch)
        assert held(folder, zero_ns=zero_ns) == wanted
        span_ns = zero_ns + 700 * STEP_NS, zero_ns + 2500 * STEP_NS
        cut = [sample for run in cut_runs(ring.cut(*span_ns), *span_ns) for sample in run.samples.tolist()]
        assert cut == SAMPLES[[index for index in wanted if 700 <= index < 2500]].tolist()


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_a_drifting_clock_costs_no_sample(tmp_path, drift):
    ring = ring_in(tmp_path)
    packets = [
        Packet(CHANNELS[0], MIDNIGHT_NS + round(n * STEP_NS * (1 + drift)), 100.0, SAMPLES[n : n + 100])
        for n in range(0, 60_000, 100)
    ]
    for first in range(0, len(packets), 30):
        ring.write(packets[first : first + 30])
    span_ns = MIDNIGHT_NS, MIDNIGHT_NS + DAY_NS
    assert np.array_equal(
        np.concatenate([run.samples for run in cut_runs(ring.cut(*span_ns), *span_ns)]), SAMPLES[:60_000]
    )


@pytest.mark.parametrize(
    ("step", "zero_ns"), [(9000, MIDNIGHT_NS), (9000, MIDNIGHT_NS - 3 * 10**12), (450_000, MIDNIGHT_NS)]
)
def test_the_cap_holds_within_a_day_and_the_newest_data_stays(tmp_path, step, zero_ns):
    cap, chance = 500_000, random.Random(2)
    ring = ring_in(tmp_path, cap)
    for first in range(0, 450_000, step):
        ring.write([packet(first, first + step, each, zero_ns) for each in CHANNELS])
        assert sum(path.stat().st_size for path in day_files(tmp_path)) == ring.size_bytes <= cap
        ring = ring_in(tmp_path, cap) if chance.random() < 0.2 else ring
    assert sum(path.stat().st_size for path in day_files(tmp_path)) > 0.4 * cap
    ring.write([])
    for channel in CHANNELS:
        indices = held(tmp_path, channel, zero_ns)
        assert indices == list(range(indices[0], 450_000))
        assert zero_ns < zero_ns + indices[0] * STEP_NS <= ring.deleted_ns


def test_data_of_wrong_dates_goes_first_and_other_files_never(tmp_path):
    theirs = tmp_path / "2020/XX/A/HHZ.D/XX.A.00.HHZ.D.2020.001", tmp_path / "2025/XX/B/HHZ.D/XX.B..HHZ.D.2025.001"
    for path in theirs:
        path.parent.mkdir(parents=True)
        path.write_bytes(b"theirs")
    ring = ring_in(tmp_path, 200_000)
    ring.write([packet(0, 10_000, zero_ns=days * DAY_NS) for days in (0, 47_000, 88_000)])
    for first in range(0, 80_000, 10_000):
        ring.write([packet(first, first + 10_000, each) for each in CHANNELS])
    assert "files that it did not make" in ring.trouble
    assert ring.counts["ring_lost_samples"] == 80_000
    assert [path.read_bytes() for path in theirs] == [b"theirs"] * 2
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["2020", "2025"]


@pytest.mark.parametrize("tail", [lambda content: content[:-200], lambda content: content[:-512] + bytes(2000)])
def test_a_torn_last_record_is_cut_off_and_written_again(tmp_path, tail):
    ring_in(tmp_path).write([packet(0, 3000)])
    (path,) = day_files(tmp_path)
    path.write_bytes(tail(path.read_bytes()))
    ring_in(tmp_path).write([packet(2000, 5000)])
    assert (held(tmp_path), path.stat().st_size % 512) == (list(range(5000)), 0)


def test_a_filling_disk_shrinks_the_ring_and_a_full_one_is_counted(tmp_path, monkeypatch):
    ring, room = ring_in(tmp_path, reserve_bytes=10**6), SimpleNamespace(bytes=1_150_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=room.bytes - ring.size_bytes))
    for first in range(0, 200_000, 10_000):
        ring.write([packet(first, first + 10_000)])
        assert ring.size_bytes <= 150_000
    before = held(tmp_path)
    assert (before[-1], ring.trouble) == (199_999, "")

    room.bytes = 10**6
    ring.write([packet(200_000, 201_000)])
    assert "the disk is full" in ring.trouble
    assert (held(tmp_path), ring.counts["ring_lost_samples"]) == (before, 1000)


def test_a_write_that_fails_half_way_leaves_whole_records(tmp_path, monkeypatch):
    ring, opening = ring_in(tmp_path), Path.open
    ring.write([packet(0, 1000)])

    def failing(path, mode="r"):
        if mode == "ab":
            with opening(path, mode) as file:
                file.write(b"000001D half")
            raise OSError(errno.ENOSPC, "No space left on device")
        return opening(path, mode)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", failing)
        ring.write([packet(1000, 2000)])
    assert ("No space left" in ring.trouble, ring.counts["ring_lost_samples"]) == (True, 1000)
    ring.write([packet(2000, 3000)])
    assert (held(tmp_path), ring.trouble) == ([*range(1000), *range(2000, 3000)], "")


def test_no_code_leads_out_of_the_ring(tmp_path):
    ring = ring_in(tmp_path / "a" / "b" / "ring")
    odd = [ChannelId("..", "..", "", "HHZ"), ChannelId("", "/x/y", "..", "Z"), ChannelId("XX", "L" * 99, "", "HHZ")]
    ring.write([packet(0, 100, each) for each in (*odd, CHANNELS[0])])
    files = [path for path in tmp_path.rglob("*") if path.is_file() and not path.name.startswith(".asp")]
    assert len(files) == 3
    assert all(path.is_relative_to(tmp_path / "a" / "b" / "ring" / "2025") for path in files)
    assert ring.counts["ring_lost_samples"] == 100
