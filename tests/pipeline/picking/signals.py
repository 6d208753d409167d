"""Built signals, and one sensor's stages wired as a node wires them."""

from collections import defaultdict
from functools import partial

import numpy as np

from pipeline.picking.conditioning import Conditioner
from pipeline.picking.multiband import MultibandPicker
from pipeline.picking.sensor import Sensor
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, ChannelId, Packet

START_NS = 1_700_000_000 * 10**9
Z, N, E = CHANNELS = [ChannelId("XX", "A", "", "HH" + letter) for letter in "ZNE"]
NOISE = 30.0
CLEAR = 6.0
"""A strength that noise does not reach in records this short."""


def noise(count, seed=0, offset=0.0):
    return np.rint(offset + NOISE * np.random.default_rng(seed).standard_normal((3, count)))


def wave(count, at, snr, period=10.0, decay=3.0):
    """A sine that starts at a sample, upward, and dies within so many periods."""
    cycles = np.maximum(np.arange(count) - at, 0) / period
    return snr * NOISE * np.sin(2 * np.pi * cycles) * np.exp(-cycles / decay)


def quake(count, p, s, snr=30.0):
    """P mostly on the vertical, then a louder and slower S mostly on the horizontals."""
    p_wave, s_wave = wave(count, p, snr, decay=10), wave(count, s, 3 * snr, period=16)
    return np.outer([1, 0.25, 0.2], p_wave) + np.outer([0.2, 1, -0.8], s_wave)


def time_ns(index, rate_hz=100.0):
    return START_NS + round(index * 1e9 / rate_hz)


def index_of(onset, rate_hz=100.0):
    return (onset.time_ns - START_NS) * rate_hz / 1e9


def packets(rows, rate_hz=100.0, spans=None, channels=CHANNELS):
    return [
        Packet(channel, time_ns(start, rate_hz), rate_hz, row[start:end])
        for channel, row in zip(channels, rows, strict=False)
        for start, end in spans or [(0, len(row))]
    ]


def cut(whole, times_ns):
    """The same samples, in packets that also end at these times."""
    pieces = []
    for packet in whole:
        places = {round((each - packet.start_ns) * packet.rate_hz / 1e9) for each in times_ns}
        starts = [0, *sorted(each for each in places if 0 < each < len(packet.samples))]
        for start, samples in zip(starts, np.split(packet.samples, starts[1:]), strict=True):
            pieces.append(Packet(packet.channel, packet.time_ns(start), packet.rate_hz, samples))
    return pieces


class Chain:
    """Fails as soon as a report breaks an earlier promise."""

    def __init__(self, dips_deg=None, **settings):
        self.sensor = Sensor(partial(MultibandPicker, PickerSettings(**settings)), dips_deg or {})
        self.conditioners, self.onsets, self.summaries = {}, [], []
        self._promised = defaultdict(lambda: -END_OF_TIME_NS)

    def step(self, some, until_ns):
        for packet in some:
            self.conditioners.setdefault(packet.channel, Conditioner(packet.channel))
        for channel, own in self.conditioners.items():
            for blocks, summaries in [*(own.feed(p) for p in some if p.channel == channel), own.advance(until_ns)]:
                self._check((channel, "summaries"), [each.start_ns for each in summaries])
                self._check((channel, "blocks"), [each.run.time_ns(each.index) for each in blocks])
                self.summaries += summaries
                for block in blocks:
                    self.sensor.feed(block)
            self._promise((channel, "summaries"), own.complete_ns)
            self._promise((channel, "blocks"), own.passed_ns)
        onsets = self.sensor.advance(min((each.passed_ns for each in self.conditioners.values()), default=until_ns))
        self._check("onsets", [each.time_ns for each in onsets])
        self._promise("onsets", self.sensor.complete_ns)
        self.onsets += onsets

    def play(self, whole, ticks_ns=()):
        """Each packet is delivered before the first tick that follows its start."""
        waiting = sorted(whole, key=lambda each: each.start_ns)
        for until_ns in [*sorted(ticks_ns), END_OF_TIME_NS]:
            due = sum(each.start_ns < until_ns for each in waiting)
            self.step(waiting[:due], until_ns)
            del waiting[:due]
        self.onsets.sort(key=lambda each: (each.time_ns, each.channel, each.strength))
        self.summaries.sort(key=lambda each: (each.start_ns, each.channel))
        return self

    def _check(self, key, times_ns):
        assert min(times_ns, default=END_OF_TIME_NS) >= self._promised[key], f"{key} came after their promise"

    def _promise(self, key, until_ns):
        self._promised[key] = max(self._promised[key], until_ns)


def onsets_of(rows, rate_hz=100.0, least=0.0, **settings):
    return [each for each in Chain(**settings).play(packets(rows, rate_hz)).onsets if each.strength >= least]
