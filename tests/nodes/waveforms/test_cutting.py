"""Spans of recorded sources, the length of a cut-out, and the size of an answer."""

import io
from collections import Counter

import numpy as np
import obspy
import pytest

from nodes.formats.miniseed import Records, write_packets
from nodes.formats.packing import pack
from nodes.link.cutouts import Want
from nodes.sources import files, rereading
from nodes.sources.simulator import Simulator
from nodes.store.cutouts import Brief
from nodes.store.folder import protect_inputs
from nodes.topology.schema import FilesSource, NodeSettings, Topology
from nodes.waveforms.progress import LONGEST_HOLDUP_S, TIMELY, Allowance
from nodes.waveforms.shelf import Shelf, file_name, read_cutout
from nodes.waveforms.spans import Spans
from nodes.waveforms.trimming import cut_runs
from pipeline.association.settings import AssociatorSettings
from pipeline.earth.model import VelocityModel
from pipeline.errors import InputError
from pipeline.records import ChannelId, Packet
from pipeline.simulation.layout import layout
from pipeline.simulation.settings import SimulatorSettings

CHANNEL, NOW_NS = ChannelId("XX", "A", "", "HHZ"), 1_750_000_000_123_456_000


@pytest.mark.parametrize("rate_hz", [18.8, 100.154, 50_000.0])
@pytest.mark.parametrize(
    "samples",
    [np.array(each * 400, kind) for each, kind in [([3, -7], ">i2"), ([2**31 - 1, -(2**31) + 1], "i8"), ([0.1], "f4")]],
)
def test_obspy_reads_what_is_packed_without_loss(rate_hz, samples):
    (trace,) = obspy.read(io.BytesIO(pack(Packet(CHANNEL, NOW_NS, rate_hz, samples))), "MSEED")
    assert (trace.id, trace.stats.starttime.ns, trace.data.tolist()) == (str(CHANNEL), NOW_NS, samples.tolist())
    assert trace.stats.sampling_rate == pytest.approx(rate_hz, rel=1e-7)


@pytest.mark.parametrize(("rate_hz", "kind"), [(100.0, "i4"), (100.0, "f4"), (18.8, "i4")])
@pytest.mark.parametrize("before_s", [0.004, 3.0, 17.317])
def test_a_cutout_across_a_leap_second_keeps_every_sample_at_its_time(tmp_path, rate_hz, kind, before_s):
    samples = np.random.default_rng(0).normal(0, 300, 4000).astype(kind)
    packet, shelf = Packet(CHANNEL, (obspy.UTCDateTime(2017, 1, 1) - before_s).ns, rate_hz, samples), Shelf(tmp_path)
    shelf.add("hill", 0, pack(packet))
    shelf.keep("hill", "leap", Want(packet.start_ns, packet.end_ns), lambda _: True)
    (read,) = read_cutout(tmp_path, "leap")
    assert (read.start_ns, read.samples.tolist()) == (packet.start_ns, samples.tolist())


@pytest.mark.parametrize("kind", ["simulator", "files", "files that are indexed again"])
def test_any_span_of_a_source_is_what_it_played(kind, tmp_path, monkeypatch):
    settings = SimulatorSettings(stations=4, duration_s=500, events_per_hour=100)
    source = Simulator(settings, layout(settings), VelocityModel())
    played = [packet for packets, _ in source.batches() for packet in packets]
    whole = {
        name: np.concatenate([each.samples for each in played if each.channel == name]) for name in source.channels
    }
    zero_ns, step_ns = source.span_ns[0], round(1e9 / played[0].rate_hz)
    if kind != "simulator":
        write_packets(played[: len(played) // 2], tmp_path / "early")
        write_packets(played[len(played) // 3 :], tmp_path / "overlapping")
        monkeypatch.setattr(files, "_INDEXED_PIECES", 100_000 * (kind == "files"))
        source = files.Files([str(tmp_path)])
    for first, stop in [(-50, 900), (500, 2000), (400, 700), (3000, 26_000), (48_000, 10**6), (100, 101)]:
        span_ns = zero_ns + first * step_ns, zero_ns + stop * step_ns
        runs = list(cut_runs(source.cut(*span_ns), *span_ns))
        assert [(run.channel, run.start_ns) for run in runs] == [
            (name, max(zero_ns, span_ns[0])) for name in sorted(whole)
        ]
        assert all(np.array_equal(run.samples, whole[run.channel][max(first, 0) : stop]) for run in runs)


@pytest.mark.parametrize("aperture_km", [0.015, 6, 100])
def test_a_span_holds_the_coda_from_twice_the_s_time_and_is_bounded(aperture_km):
    network = layout(SimulatorSettings(stations=8, aperture_km=aperture_km))
    spans, place_km = Spans(network, VelocityModel(), AssociatorSettings()), np.array([0, 0, aperture_km / 2])
    s_ns = np.linalg.norm(network.positions_km - place_km, axis=1).max() / (5 / 1.7) * 1e9
    found = [spans.of(Brief("", "final", 0, *place_km, size)) for size in (None, -6, 1, 4, 99)]
    far = spans.of(Brief("", "final", 0, 1e4, 0, 0, 99))
    assert all(-4 * s_ns < start_ns < -s_ns / 2 and end_ns > 3.99 * s_ns for start_ns, end_ns in found)
    assert found[0] == found[1] <= found[2] <= found[3] <= found[4] > found[0]
    assert found[0][1] < 8 * s_ns
    assert max(found[4][1] - found[4][0], far[1] - far[0]) <= spans.longest_ns < 200 * s_ns


@pytest.mark.parametrize("bytes_per_s", [1200, 30_000, 10**8])
def test_an_answer_takes_little_of_a_slow_link_and_much_of_a_fast_one(bytes_per_s):
    allowance, sizes = Allowance(TIMELY), []
    for _ in range(30):
        sizes.append(allowance.size_bytes)
        allowance.note(sizes[-1], 0.6 + sizes[-1] / bytes_per_s)
    assert max(sizes) <= min(2 * TIMELY[0] + LONGEST_HOLDUP_S * bytes_per_s, TIMELY[1])
    assert sizes[-1] >= min(LONGEST_HOLDUP_S / 2 * bytes_per_s, TIMELY[1])


def keep_one(output, event_id):
    output.mkdir()
    shelf = Shelf(output)
    shelf.add("hill", 0, pack(Packet(CHANNEL, NOW_NS, 100.0, np.arange(100))))
    shelf.keep("hill", event_id, Want(NOW_NS, NOW_NS + 10**9), lambda channel: True)


@pytest.mark.parametrize("event_id", ["..", "../up", "/", "", ".asp-cutouts", "é\0"])
def test_no_event_id_leads_out_of_the_folder(tmp_path, event_id):
    keep_one(tmp_path / "out", event_id)
    assert list(tmp_path.rglob("*.mseed")) == [tmp_path / "out" / "cutouts" / file_name(event_id) / "hill.mseed"]
    assert [each.samples.tolist() for each in read_cutout(tmp_path / "out", event_id)] == [list(range(100))]
    assert read_cutout(tmp_path / "out", "other") == []


def test_cut_outs_among_the_inputs_are_read_only_by_name_and_never_into_their_own_folder(tmp_path):
    keep_one(tmp_path / "out", "event")
    write_packets([Packet(ChannelId("XX", "B", "", "HHZ"), NOW_NS, 100.0, np.arange(100))], tmp_path)
    for given, station in [("", "B"), ("**/*.mseed", "B"), ("**", "B"), ("out/cutouts", "A"), ("out/cutouts/*/*", "A")]:
        assert [each.station for each in files.Files([str(tmp_path / given)]).channels] == [station]
    node = NodeSettings(sources=(FilesSource(path=(str(tmp_path / "out/cutouts/*"),)),))
    with pytest.raises(InputError, match="would replace this input"):
        protect_inputs(Topology(output=str(tmp_path / "out"), nodes={"hill": node}))


@pytest.mark.parametrize(("room_bytes", "decodings"), [(2**20, 1), (0, 2)])
def test_a_cut_that_follows_the_picking_decodes_nothing_again(room_bytes, decodings, tmp_path, monkeypatch):
    samples = np.random.default_rng(0).integers(-(2**20), 2**20, 100_000, np.int32)
    write_packets([Packet(CHANNEL, NOW_NS, 100.0, samples)], tmp_path)
    decode, decoded = Records.decode, Counter()
    monkeypatch.setattr(Records, "decode", lambda self, warn: decoded.update([self.offset]) or decode(self, warn))
    monkeypatch.setattr(rereading, "_RECENT_BYTES", room_bytes)
    source, cuts, from_ns = files.Files([str(tmp_path)]), [], NOW_NS
    for _, tick in source.batches(50):
        cuts += cut_runs(source.cut(from_ns, tick.until_ns), from_ns, tick.until_ns)
        from_ns = tick.until_ns
    assert np.array_equal(np.concatenate([each.samples for each in cuts]), samples)
    del decoded[0]  # before the first cut, nothing shows that any are wanted
    assert len(decoded) > 5
    assert set(decoded.values()) == {decodings}
