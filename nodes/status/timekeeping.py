"""The boss's check of the stations' clocks. It goes by the store, so a restart forgets nothing."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import median

import msgspec
import numpy as np
import trio

from nodes.status.records import ChannelStatus
from nodes.status.troubles import station_of
from nodes.store.catalog import Store
from pipeline.earth.stations import Network
from pipeline.records import NS_PER_S, Ints, Onset, Origin
from pipeline.statistics.clocks import RECENT_EVENTS, ClockFault, clock_faults, running_ahead

REACH_S, REACH_WINDOWS = 60.0, 16
"""The largest offset that is looked for, whichever is less. GPS time is 18 s ahead of UTC, and TAI 37 s."""
CHECK_SHARE, SHORTEST_REST_S, LONGEST_REST_S = 0.003, 30.0, 600.0
"""The most of the boss's time that checks may take, and the bounds of the rest between two."""
AHEAD_LOOKS = 12
"""A station's data must run ahead for so many looks."""


class _Located(msgspec.Struct):
    origin: Origin


class RecentStore(Store):
    """A check of the clocks, and the reads that it needs."""

    def origins(self) -> list[Origin]:
        rows = self._sql.execute(
            "SELECT record FROM events JOIN revisions USING (event_id, revision) WHERE +status = 'final' "
            "ORDER BY time_ns DESC LIMIT ?",
            (RECENT_EVENTS,),
        )
        return [msgspec.msgpack.decode(record, type=_Located).origin for (record,) in rows][::-1]

    def onset_times(self, network: Network, spans_ns: Sequence[tuple[int, int]]) -> dict[int, Ints]:
        merged: list[tuple[int, int]] = []
        for start_ns, end_ns in spans_ns:
            merged.append((merged.pop()[0] if merged and start_ns <= merged[-1][1] else start_ns, end_ns))
        channels, found = {str(each): each for each in self.live_since_ns()}, defaultdict(list)
        query = "SELECT channel, group_concat(time_ns) FROM reports WHERE time_ns BETWEEN ? AND ? AND kind = ?"
        query += f" AND NOT instr(record, x'{msgspec.msgpack.encode('distant').hex()}')"  # that shape is no local phase
        for span_ns in merged:
            for name, times in self._sql.execute(f"{query} GROUP BY channel", (*span_ns, Onset.__struct_config__.tag)):
                if name in channels and (index := network.find(channels[name], span_ns[1])) is not None:
                    found[index].append(np.array(times.split(","), np.int64))
        return {index: np.sort(np.concatenate(parts)) for index, parts in found.items()}

    def wrong_clocks(self, origins: Sequence[Origin], window_ns: int, known: Collection[str] = ()) -> list[ClockFault]:
        """`known` are the stations that the last check named."""
        network, model = self.earth()
        reach_s = min(REACH_S, REACH_WINDOWS * window_ns / NS_PER_S)
        return clock_faults(network, model, origins, partial(self.onset_times, network), reach_s, known)


class Timekeeper:
    def __init__(self, store_path: Path, window_ns: int, wait_s: float) -> None:
        self.due = True
        """There are events that no check has seen."""
        self._path, self._window_ns, self._wait_s = store_path, window_ns, wait_s
        self._off: list[ClockFault] = []
        self._ahead: list[ClockFault] = []
        self._lags_s: deque[dict[str, float]] = deque(maxlen=AHEAD_LOOKS)

    @property
    def faults(self) -> list[ClockFault]:
        return list({each.station: each for each in (*self._ahead, *self._off)}.values())

    def check(self) -> list[ClockFault]:
        """Against the latest events. Blocks, and only reads, so any thread may call it."""
        with closing(RecentStore(self._path)) as store:
            return store.wrong_clocks(store.origins(), self._window_ns, [each.station for each in self._off])

    async def run(self) -> None:
        while True:
            began_s = trio.current_time()
            if self.due:
                self.due = False
                self._off = await trio.to_thread.run_sync(self.check, abandon_on_cancel=True)
            rest_s = (trio.current_time() - began_s) / CHECK_SHARE
            await trio.sleep(min(max(rest_s, SHORTEST_REST_S), LONGEST_REST_S))

    def compare(self, channels: Iterable[ChannelStatus]) -> None:
        """How far the stations' data are, every few seconds."""
        lags_s, records_s = defaultdict(list), []
        for each in channels:
            if each.lag_s is not None and each.state not in ("silent", "unknown", "bad time"):
                lags_s[station_of(each.channel)].append(each.lag_s)
                records_s.append(each.record_s or 0.0)
        self._lags_s.append({station: min(own) for station, own in lags_s.items()})
        if len(self._lags_s) == AHEAD_LOOKS:
            self._ahead = running_ahead(self._lags_s[-1], self._lags_s[0], self._wait_s + 2 * median(records_s or [0]))
