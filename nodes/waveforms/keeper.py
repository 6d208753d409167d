"""The node's actor that keeps recent waveforms and answers the boss's requests."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import trio

from nodes.heap import trim_heap
from nodes.link.cutouts import STAY_EVERY_S, Answer, Ask, Release, Stay
from nodes.link.messages import Message
from nodes.link.protocol import WINDOW
from nodes.node.uplink import Uplink
from nodes.sources import LiveStatistics, Source
from nodes.topology.schema import NodeSettings
from nodes.waveforms.cutter import Cutter
from nodes.waveforms.ring import Ring
from pipeline.records import ChannelId, Packet

_log = logging.getLogger(__name__)

DEFAULT_RING_MB = 500.0
"""Some days of 16 channels at 100 Hz."""
SPARE_MB = 64.0
"""What the ring leaves free on the disk, beside the size of the spool."""
WRITE_EVERY_S = 30.0
WRITE_SAMPLES, WRITE_BYTES = 1 << 14, 4 * 2**20
"""So many of one channel, or so much of all, are written sooner. The warm-up after a kill reads more again."""
MOST_HELD_BYTES = 48 * 2**20
_PACKET_BYTES = 300  # beside its samples
CALM_BACKLOG = WINDOW // 2
"""A sound link with a long round trip has a few batches under way at any time."""
CATCH_UP_S = 60.0
"""How long after its start a live node waits for its sources to bring again what was not written before a kill."""
PATIENCE_S = 15.0
"""With a silent boss, before a node whose data has ended leaves. Enough for a boss that crashed to start again."""


class Keeper:
    """`folder` is the node's own, and has its name."""

    def __init__(self, settings: NodeSettings, folder: Path, recorded: Sequence[Source], uplink: Uplink) -> None:
        self.wanted = False
        """Whether the boss keeps cut-outs. The node sets it from its setup."""
        self._settings, self._name, self._uplink = settings, folder.name, uplink
        place, size_mb = (Path(own.path), own.size_mb) if (own := settings.ring) else (folder / "ring", DEFAULT_RING_MB)
        self._ring = Ring(place, folder.name, round(size_mb * 1e6), round((settings.spool_mb + SPARE_MB) * 1e6))
        self._cutter = Cutter(recorded, self._ring if settings.live else None, folder)
        self._disk = trio.Lock()
        self._held: list[Packet] = []
        self._held_samples: Counter[ChannelId] = Counter()
        self._held_bytes = 0
        self._overrun = False
        self._ask: tuple[Ask, float] | None = None  # with the time that it came
        self._counts: Counter[str] = Counter()
        self._write_now, self._news = trio.Event(), trio.Event()
        self._heard_s, self._released = 0.0, False

    def tap(self, packets: list[Packet], live: bool) -> None:
        """What a source has just given. Must not block."""
        if not (self._settings.ring or (live and self.wanted)):
            return
        for packet in packets:
            if self._held_bytes > MOST_HELD_BYTES:
                if not self._counts["ring_overrun_samples"]:
                    _log.warning("%s", self._overrun_text)
                self._overrun = True
                self._counts["ring_overrun_samples"] += len(packet.samples)
                continue
            self._held.append(packet)
            self._held_bytes += packet.samples.nbytes + _PACKET_BYTES
            self._held_samples[packet.channel] += len(packet.samples)
            if self._held_bytes >= WRITE_BYTES or self._held_samples[packet.channel] >= WRITE_SAMPLES:
                self._write_now.set()

    def hear(self, message: Message) -> None:
        """Any message of the boss."""
        self._heard_s = trio.current_time()
        if isinstance(message, Ask) and not (self._ask and self._ask[0] == message):
            self._ask = message, self._heard_s
        self._released = self._released or isinstance(message, Release)
        self._news.set()
        self._news = trio.Event()

    async def run(self) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._answer)
                while True:
                    with trio.move_on_after(WRITE_EVERY_S):
                        await self._write_now.wait()
                    await self._write()
        finally:
            with trio.CancelScope(shield=True):
                await self._write()
            self._cutter.close()

    async def released(self) -> None:
        """The boss has all reports of a node whose data has ended. Return when the node may leave."""
        if not (self.wanted and self._uplink.connected):
            return
        self._released, self._heard_s = False, trio.current_time()
        while not self._released:
            if trio.current_time() > self._heard_s + PATIENCE_S:
                _log.warning(
                    "the boss has all reports of node %s but has fallen silent; it may lack waveforms", self._name
                )
                return
            self._uplink.send(Stay())
            if not self._ask:
                trim_heap()  # a boss on the same machine needs most at its end
            with trio.move_on_after(STAY_EVERY_S):
                while not self._released:
                    await self._news.wait()

    async def _write(self) -> None:
        async with self._disk:
            packets, self._held, self._held_samples, self._held_bytes = self._held, [], Counter(), 0
            self._write_now = trio.Event() if self._write_now.is_set() else self._write_now
            if packets:
                with trio.CancelScope(shield=True):  # they are held nowhere else
                    await trio.to_thread.run_sync(self._ring.write, packets)
            self._overrun = self._overrun and self._held_bytes > MOST_HELD_BYTES

    async def _answer(self) -> None:
        """One answer to the latest request, and only while no measurement would queue behind it for long."""
        caught_up_s = trio.current_time() + CATCH_UP_S * self._settings.live
        while True:
            while not (self._ask and self._uplink.backlog <= CALM_BACKLOG):
                await self._news.wait()
            ask, came_s = self._ask
            end_ns = max(want.end_ns for want in ask.wants)
            if self._settings.live and not ask.offset and any(each.start_ns < end_ns for each in self._held):
                await self._write()
            async with self._disk:
                early = trio.current_time() < caught_up_s and not await trio.to_thread.run_sync(self._reaches, end_ns)
                portions = () if early else await trio.to_thread.run_sync(self._cutter.portions, ask)
            if early:
                await trio.sleep(1)
                continue
            while self._uplink.backlog > CALM_BACKLOG:
                await self._news.wait()
            if self._ask[0] is ask:
                self._ask = None
                if self._uplink.send(Answer(ask.number, portions, trio.current_time() - came_s)):
                    self._counts["sent_bytes"] += sum(len(each.content) for each in portions)

    def _reaches(self, time_ns: int) -> bool:
        try:
            return self._ring.reaches(time_ns)
        except OSError:
            return True  # waiting would not help

    @property
    def _overrun_text(self) -> str:
        return f"the ring of node {self._name} is losing data: its disk is too slow"

    def statistics(self) -> LiveStatistics:
        counts = {**self._counts, **self._cutter.counts, **self._ring.counts}
        if self._ring.size_bytes:
            counts["ring_bytes"] = self._ring.size_bytes
        return LiveStatistics(self._overrun_text if self._overrun else self._ring.trouble, counts)
