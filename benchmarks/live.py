"""The demo's 128 channels live: a SeedLink server, eight nodes of 16 channels and a boss, with keys.

python -m benchmarks.live latency    from the sixth station's P reaching its node to the first location on the feed
python -m benchmarks.live quiet      bytes on the link with no earthquakes, and the memory of a node
python -m benchmarks.live day        memory in hour 2 and hour 24 of data, played as fast as the boss follows
python -m benchmarks.live load       CPU time of all processes, and how far they lag, for --channels and --nodes
"""

import argparse
import json
import select
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import groupby
from pathlib import Path

import numpy as np
import psutil
import zmq
import zmq.auth
from msgspec.structs import replace

from benchmarks.timing import ASP, TOPOLOGY
from benchmarks.usage import parser_of
from nodes.formats.survey import write_metadata
from nodes.formats.times import format_time
from nodes.link.address import address_of, listen
from nodes.sources.simulator import Simulator
from nodes.store.catalog import STORE_NAME, Store
from nodes.topology.earth import load_earth
from nodes.topology.loading import load_topology
from pipeline.records import NS_PER_S, Packet
from pipeline.simulation.scoring import Match, compare
from tests.seedlink_server import Record, SeedLinkServer, pack

NODES, SHORT_RECORD_S, HOUR_NS = 8, 0.25, 3600 * NS_PER_S
DAY_STEP_NS = 300 * NS_PER_S
DEMO_CHANNELS, SETTLING_S = 128, 15
BACKLOG_S, SHORT_BACKLOG_S = 1200, 120
"""The first fills the boss's memory and catalogue as a long run does. The second is for larger networks."""
MOST_CPU_SHARE, MOST_SLIP_S = 0.15, 5.0
MOST_LATENCY_S, MOST_BYTES_A_SECOND, MOST_NODE_BYTES, MOST_GROWTH = 3.0, 50, 200e6, 1.05


class Meter(threading.Thread):
    """Stands between the nodes and the boss, and counts the bytes each way."""

    def __init__(self, boss: str) -> None:
        super().__init__(daemon=True)
        self.listener, self.bytes = listen(), {"up": 0, "down": 0}
        self._boss = "127.0.0.1", int(boss.rpartition(":")[2])

    def run(self) -> None:
        ends: dict[socket.socket, tuple[socket.socket, str]] = {}
        while True:
            for ready in select.select([self.listener, *ends], [], [])[0]:
                with suppress(OSError, KeyError):
                    if ready is self.listener:
                        node = ready.accept()[0]
                        boss = socket.create_connection(self._boss)
                        ends |= {node: (boss, "up"), boss: (node, "down")}
                    elif content := ready.recv(1 << 16):
                        ends[ready][0].sendall(content)
                        self.bytes[ends[ready][1]] += len(content)
                    else:
                        ends.pop(other := ends.pop(ready)[0])
                        other.close()


class Field:
    """A simulated survey, and the processes that listen to it."""

    def __init__(self, folder: Path, *overrides: str, nodes: int = NODES, files: bool = False) -> None:
        demo = load_topology(TOPOLOGY, overrides)
        self.folder, self.earth, self._nodes, self._files = folder, load_earth(demo), nodes, files
        if files:
            settings = [word for each in overrides for word in ("--set", each)]
            subprocess.run([*ASP, "simulate", TOPOLOGY, *settings, "--out", folder], check=True, capture_output=True)
        self.source = Simulator(demo.simulator, *self.earth)
        self.server = SeedLinkServer(speed=0, keep=400 * len(self.source.channels))
        self.processes: dict[str, psutil.Popen] = {}
        with listen() as one, listen() as other:
            self.boss, self.feed = address_of(one), address_of(other)
        self.meter = Meter(self.boss)

    @contextmanager
    def running(self) -> Iterator[None]:
        with self.server, ExitStack() as stack:
            self.meter.start()
            path = self._write_topology()
            subprocess.run([*ASP, "keys", path, "--subscriber", "clock"], check=True, stdout=subprocess.DEVNULL)
            for name in ("boss", *(f"n{number}" for number in range(self._nodes))):
                self.processes[name] = psutil.Popen([*ASP, "run", path, "--node", name], stdout=subprocess.DEVNULL)
                stack.callback(self.processes[name].wait)
                stack.callback(self.processes[name].terminate)
            while len(self.server.commands) < self._nodes and not self._files:
                time.sleep(0.1)
            time.sleep(5)  # for the handshakes, and the boss's imports
            yield

    def _write_topology(self) -> Path:
        write_metadata(self.folder, self.source.survey, *self.earth)
        kind = {"kind": "seedlink", "address": self.server.address, "start": format_time(self.source.span_ns[0])}
        if self._files:
            kind = {"kind": "files", "path": "waveforms", "speed": 1}
        channels = defaultdict(int)
        for channel in self.source.channels:
            channels[channel.station] += 1
        codes = sorted(channels, key=channels.get)
        sources = [
            kind | {"channels": [f"XX.{each}.*.*" for each in codes[number :: self._nodes]]}
            for number in range(self._nodes)
        ]
        topology = {
            "stations": "stations.xml",
            "security": {"keys": "keys"},
            "boss": {"address": address_of(self.meter.listener), "listen": self.boss, "feed": self.feed},
            "nodes": {f"n{number}": {"sources": [source]} for number, source in enumerate(sources)},
        }
        (self.folder / "topology.yaml").write_text(json.dumps(topology))
        return self.folder / "topology.yaml"

    def packets(self, step_s: float | None = None) -> Iterator[Packet]:
        return (packet for packets, _ in self.source.batches(step_s) for packet in packets)

    def records(self, short: bool, backlog_s: float = 0) -> list[Record]:
        """Sent four times a second, or when 512 bytes are full, as in a backlog of some whole minutes."""
        if not short:
            return pack(self.packets())
        count, packets = round(SHORT_RECORD_S * max(self.source.channels.values())), list(self.packets(60))
        live_ns = self.source.span_ns[0] + backlog_s * NS_PER_S
        parts = (
            Packet(each.channel, each.time_ns(first), each.rate_hz, each.samples[first : first + count])
            for each in packets
            if each.start_ns >= live_ns
            for first in range(0, len(each.samples), count)
        )
        records = pack(each for each in packets if each.start_ns < live_ns)
        return sorted(
            records + [record for part in parts for record in pack([part], 256)], key=lambda each: each.end_ns
        )

    def play(self, records: Iterable[Record], began_s: float) -> None:
        for end_ns, together in groupby(records, lambda record: record.end_ns):
            time.sleep(max(0.0, began_s + (end_ns - self.source.span_ns[0]) / NS_PER_S - time.monotonic()))
            self.server.add(together)

    def store(self) -> closing[Store]:
        return closing(Store(self.folder / "survey" / STORE_NAME))

    def reached_s(self) -> tuple[float, float]:
        """How far into the data the slowest node is, and the final catalogue."""
        start_ns = self.source.span_ns[0]
        with self.store() as store:
            marks_ns = [each.complete_ns for each in store.nodes().values()]
            times_ns = min(marks_ns, default=start_ns), store.catalogued_ns or start_ns
        return tuple(max(0.0, (time_ns - start_ns) / NS_PER_S) for time_ns in times_ns)

    def cpu_s(self) -> np.ndarray:
        """Of the boss, and of each node."""
        return np.array([sum(each.cpu_times()[:4]) for each in self.processes.values()])

    def memory(self) -> dict[str, int]:
        return {name: process.memory_info().rss for name, process in self.processes.items()}

    def largest_node_bytes(self) -> int:
        return max(list(self.memory().values())[1:])


def overhear(field: Field, heard: dict[str, tuple[float, str]]) -> None:
    """When each event first came on the feed, and its last status."""
    feed, keys = zmq.Context.instance().socket(zmq.SUB), field.folder / "keys"
    feed.curve_publickey, feed.curve_secretkey = zmq.auth.load_certificate(keys / "subscribers/clock.key_secret")
    feed.curve_serverkey = zmq.auth.load_certificate(keys / "boss.key")[0]
    feed.subscribe("event")
    feed.connect(f"tcp://{field.feed}")
    while True:
        event = json.loads(feed.recv_multipart()[1])
        heard[event["event_id"]] = heard.get(event["event_id"], (time.monotonic(),))[0], event["status"]


def latency(folder: Path, options: argparse.Namespace) -> bool:
    field, heard = Field(folder, f"simulator.duration_s={options.duration_s or 900}"), {}
    records = field.records(not options.full_records)
    with field.running():
        threading.Thread(target=overhear, args=(field, heard), daemon=True).start()
        cpu_s, began_s = field.cpu_s(), time.monotonic()
        field.play(records, began_s)
        share, largest = sum(field.cpu_s() - cpu_s) / (time.monotonic() - began_s), field.largest_node_bytes()
        time.sleep(5)
    with field.store() as store:
        score = compare(field.source.survey.truth(), store.events())
    ends_ns = defaultdict(list)
    for record in records:
        ends_ns[record.channel].append(record.end_ns)

    def sixth_s(match: Match) -> float:
        own = [(ends_ns[each.channel], each.p_ns) for each in match.true.arrivals]
        sent_ns = sorted(ends[place] for ends, p_ns in own if (place := np.searchsorted(ends, p_ns)) < len(ends))
        return began_s + (sent_ns[5] - field.source.span_ns[0]) / NS_PER_S

    delays_s = [heard.get(each.found.id, (np.inf,))[0] - sixth_s(each) for each in score.matches]
    visible_s = [delay_s for delay_s, each in zip(delays_s, score.matches, strict=True) if each.true.visible]
    print(*score.lines(), sep="\n")
    for name, own in (("all found", delays_s), ("visible", visible_s)):
        timely = np.mean(np.array(own) <= MOST_LATENCY_S)
        print(f"{name}: {timely:.1%} of {len(own)} within {MOST_LATENCY_S:g} s, median {np.median(own):.2f} s")
    print("the longest, in s:", *(f"{each:.2f}" for each in sorted(delays_s)[-5:]))
    print(f"withdrawn: {sum(status == 'withdrawn' for _, status in heard.values())} of {len(heard)}")
    print(f"CPU time over data time, all processes: {share:.2f}; largest node {largest / 1e6:.0f} MB")
    return np.mean(np.array(delays_s) <= MOST_LATENCY_S) >= 0.95


def quiet(folder: Path, options: argparse.Namespace) -> bool:
    field = Field(folder, f"simulator.duration_s={options.duration_s or 180}", "simulator.events_per_hour=0")
    records = field.records(not options.full_records)
    with field.running():
        before, began_s = dict(field.meter.bytes), time.monotonic()
        field.play(records, began_s)
        channel_s = (time.monotonic() - began_s) * len(field.source.channels)
        up, down = ((field.meter.bytes[way] - before[way]) / channel_s for way in ("up", "down"))
        largest = field.largest_node_bytes()
    rates = f"{up:.1f} up (at most {MOST_BYTES_A_SECOND}), {down:.1f} down"
    print(f"bytes a second a channel, with encryption and status: {rates}")
    print(f"largest node of 16 channels: {largest / 1e6:.0f} MB (at most {MOST_NODE_BYTES / 1e6:.0f})")
    return up < MOST_BYTES_A_SECOND and largest < MOST_NODE_BYTES


def day(folder: Path, options: argparse.Namespace) -> bool:
    """One simulated hour with 30 events is played again and again."""
    # A node waits at each gap by the wall clock, which would take longer than all the rest.
    field = Field(
        folder, "simulator.duration_s=3600", "simulator.events_per_hour=30", "simulator.faults.gaps_per_hour=0"
    )
    hours = round((options.duration_s or 86400) / 3600)
    hour, start_ns, memory = list(field.packets(3600)), field.source.span_ns[0], defaultdict(list)
    with field.running():
        for number in range(hours):
            steps = defaultdict(list)
            for record in pack((replace(each, start_ns=each.start_ns + number * HOUR_NS) for each in hour), 4096):
                steps[record.end_ns // DAY_STEP_NS].append(record)
            for records in steps.values():
                while records[0].end_ns - start_ns - field.reached_s()[1] * NS_PER_S > DAY_STEP_NS:
                    time.sleep(0.05)
                field.server.add(records)
                memory[number + 1].append(field.memory())
            sizes = " ".join(f"{size / 1e6:.0f}" for size in field.memory().values())
            print(f"hour {number + 1}: {sizes} MB", flush=True)
    ratios = {}
    for name in field.processes:
        early, late = (statistics.median(each[name] for each in memory[number]) for number in (2, hours))
        ratios[name] = late / early
        print(f"{name}: {early / 1e6:.0f} MB in hour 2, {late / 1e6:.0f} MB in hour {hours}: {late / early:.3f}")
    return max(ratios.values()) < MOST_GROWTH


def load(folder: Path, options: argparse.Namespace) -> bool:
    """After a backlog and some seconds of real time, so that all code is loaded. Files have the seconds alone."""
    backlog_s = 0 if options.files else BACKLOG_S if options.channels <= DEMO_CHANNELS else SHORT_BACKLOG_S
    duration_s = round(options.duration_s or 60)
    demo, times = load_topology(TOPOLOGY).simulator, options.channels / DEMO_CHANNELS
    sizes = {key: round(times * getattr(demo, key)) for key in ("stations", "vertical_only", "boreholes")}
    sizes["duration_s"] = backlog_s + SETTLING_S + duration_s + 60 * options.files
    overrides = (f"simulator.{key}={size}" for key, size in sizes.items())
    field = Field(folder, *overrides, nodes=options.nodes, files=options.files)
    records = [] if options.files else field.records(not options.full_records, backlog_s)
    with field.running():
        field.server.add(each for each in records if each.end_ns <= field.source.span_ns[0] + backlog_s * NS_PER_S)
        while field.reached_s()[1] <= max(0, backlog_s - 60):
            time.sleep(0.2)
        began_s, rest = time.monotonic() - backlog_s, records[len(field.server.log) :]
        threading.Thread(target=field.play, args=(rest, began_s), daemon=True).start()
        time.sleep(0 if options.files else SETTLING_S)
        cpu_s, from_s, lags_s = field.cpu_s(), time.monotonic(), []
        began_s = from_s - field.reached_s()[0] if options.files else began_s
        print(f"{len(field.source.channels)} channels on {options.nodes} nodes", flush=True)
        while time.monotonic() < from_s + duration_s:
            lags_s.append(time.monotonic() - began_s - np.array(field.reached_s()))
            time.sleep(0.5)
        boss, *nodes = (field.cpu_s() - cpu_s) / (time.monotonic() - from_s)
        largest = field.largest_node_bytes()
    share, (early_s, late_s) = boss + sum(nodes), (half.min(axis=0) for half in np.array_split(lags_s, 2))
    print(
        f"share of one core: {share:.1%} (boss {boss:.1%}, nodes {sum(nodes):.1%}); largest node {largest / 1e6:.0f} MB"
    )
    for name, own_s, slip_s in zip(
        ("slowest node", "final catalogue"), np.transpose(lags_s), late_s - early_s, strict=True
    ):
        print(f"lag of the {name}: {min(own_s):.1f} to {max(own_s):.1f} s, {slip_s:+.1f} s in the second half")
    return max(late_s - early_s) < MOST_SLIP_S and (times > 1 or share < MOST_CPU_SHARE)


def main() -> None:
    parser = parser_of(__doc__)
    benchmarks = {each.__name__: each for each in (latency, quiet, day, load)}
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--duration-s", type=float)
    parser.add_argument("--full-records", action="store_true", help="512 bytes each, instead of a quarter second")
    parser.add_argument("--channels", type=int, default=DEMO_CHANNELS, help="for load")
    parser.add_argument("--nodes", type=int, default=NODES, help="for load")
    parser.add_argument("--files", action="store_true", help="for load: recorded files at `speed: 1`, not SeedLink")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not benchmarks[options.benchmark](Path(scratch), options))


if __name__ == "__main__":
    main()
