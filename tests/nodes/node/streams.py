"""Built live streams: lists of arrivals, each a time in seconds and a packet."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import trio
import trio.testing

from nodes.faults import Faults
from nodes.node.live import LiveReader
from nodes.sources import LiveStatistics
from pipeline.picking.multiband import MultibandPicker
from pipeline.picking.settings import PickerSettings
from pipeline.records import ChannelId, Packet
from tests.pipeline.picking.signals import START_NS, noise, quake

MAKE_PICKER = partial(MultibandPicker, PickerSettings())
S = 10**9


def sensor(station="A", seconds=120, seed=0, rate_hz=100.0, letters="ZNE"):
    """A packet for each component: noise on a swell and an offset, and an earthquake in each 3,000 samples."""
    count = round(seconds * rate_hz)
    rows = noise(count, seed, offset=5000) + 3000 * np.sin(np.arange(count) / 97 + seed)
    shaking = quake(1500, 100, 300)
    for at in range(1000, count - 1500, 3000):
        rows[:, at : at + 1500] += shaking
    return [
        Packet(ChannelId("XX", station, "", "HH" + letter), START_NS, rate_hz, row.astype(np.int32))
        for letter, row in zip(letters, rows, strict=False)
    ]


def piece(packet, first, stop=None, shift_s=0.0):
    start_ns = packet.time_ns(first) + round(shift_s * S)
    return Packet(packet.channel, start_ns, packet.rate_hz, packet.samples[first:stop])


def arrivals(whole, sizes=(25, 25), seed=0, shift_s=lambda at_s: 0.0, delay_s=lambda packet: 0.0):
    """Records that leave when they are full. `shift_s` is the clock's error at a record's true start."""
    random, found = np.random.default_rng(seed), []
    for packet in whole:
        first = 0
        while first < len(packet.samples):
            stop = first + int(random.integers(sizes[0], sizes[1] + 1))
            true = piece(packet, first, stop)
            dated = piece(packet, first, stop, shift_s((true.start_ns - START_NS) / S))
            found.append(((true.end_ns - START_NS) / S + delay_s(true), dated))
            first = stop
    return sorted(found, key=lambda each: each[0])


class Script:
    """A live source that plays arrivals, whatever it is asked for."""

    def __init__(self, arrivals, speed=1.0):
        self.arrivals, self.speed, self.asked, self.done = arrivals, speed, [], trio.Event()

    async def run(self, deliver, since_ns):
        self.asked.append(dict(since_ns))
        began_s = trio.current_time()
        for at_s, packet in self.arrivals:
            if (due_s := began_s + at_s / self.speed) > trio.current_time():
                await trio.sleep_until(due_s)
            await deliver([packet])
        self.done.set()
        await trio.sleep_forever()

    def statistics(self):
        return LiveStatistics("", {})


def play(source, positions_ns=(), after_s=8, wait_s=30.0, network=None, picker=None, make_picker=MAKE_PICKER, **more):
    """On a mock clock. `calls` has the time, reports, mark, positions and warm-ups of each delivery."""
    got = SimpleNamespace(reports=[], calls=[], tapped=[], faults=Faults())
    picker, tap = picker or PickerSettings(), got.tapped.extend
    reader = LiveReader("it", source, picker, make_picker, network, got.faults, dict(positions_ns), wait_s, tap, **more)

    async def deliver(reports):
        got.reports += reports
        got.calls.append((trio.current_time(), reports, reader.complete_ns, reader.positions_ns, reader.warmups))

    async def main():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(reader.run, deliver)
            await source.done.wait()
            await trio.sleep(after_s)
            got.tasks = sum(len(each.child_tasks) for task in nursery.child_tasks for each in task.child_nurseries)
            nursery.cancel_scope.cancel()

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    got.reader, got.counts = reader, reader.statistics().workers
    return got


def between(reports, start_ns, end_ns):
    return sorted((each for each in reports if start_ns <= each.time_ns < end_ns), key=repr)
