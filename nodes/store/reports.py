"""The part of the store that holds what the nodes have sent."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from operator import itemgetter
from typing import get_args

import msgspec
from msgspec import Struct
from msgspec.structs import force_setattr

from nodes.database import Database
from nodes.link.messages import START_OF_TIME_NS, Batch, Fault, pack
from nodes.liveness import note_life
from nodes.store.schema import BEARINGS
from pipeline.records import Bearing, ChannelId, Report, Summary

Row = tuple[int, str, object, bytes]

# Each statement and each row that is read hands the GIL to a cataloguing thread, so reports move by the hundred.
_REPORTS_A_STATEMENT = 256
_UNKNOWN = """SELECT group_concat(place) FROM offered
WHERE NOT EXISTS (SELECT 1 FROM reports WHERE time_ns = t AND channel = c AND kind = k AND record = r)"""
_KINDS = {kind: kind.__struct_config__.tag for kind in get_args(Report)}
_reports: msgspec.msgpack.Decoder[list[Report]] = msgspec.msgpack.Decoder(list[Report])


class NodeState(Struct, frozen=True):
    inputs: str
    complete_ns: int


class Watch(Struct, frozen=True):
    """Which new reports cataloguing would miss, unless it is told of them."""

    read_ns: int = START_OF_TIME_NS
    """It has read the store up to here."""
    settled_ns: int = START_OF_TIME_NS
    """A report before this is late: final events were made without it."""
    window_ns: int = 1


class ReportTables(Database):
    def nodes(self) -> dict[str, NodeState]:
        return {name: NodeState(*state) for name, *state in self._sql.execute("SELECT * FROM nodes")}

    def add_node(self, name: str, inputs: str) -> None:
        with self._writing():
            self._sql.execute("INSERT OR IGNORE INTO nodes VALUES (?, ?, ?)", (name, inputs, START_OF_TIME_NS))

    def add_batches(self, batches: Iterable[tuple[str, Batch]], watch: Watch = Watch()) -> list[Report]:  # noqa: B008
        """Commit batches, each with its node's name. A second copy of a report changes nothing.

        Returns the new reports that the watch asks for. The windows of the late ones are noted in the same transaction.
        """
        missed: list[Report] = []
        with self._writing():
            summaries: list[Summary] = []
            for node, batch in batches:
                summaries += [each for each in batch.reports if isinstance(each, Summary)]
                reports = [each for each in batch.reports if not isinstance(each, Bearing)]
                missed += self._insert_reports(reports, max(watch.read_ns, watch.settled_ns))
                if len(reports) < len(batch.reports):
                    rows = [
                        (each.time_ns, each.array, pack(each)) for each in batch.reports if isinstance(each, Bearing)
                    ]
                    self._sql.execute(BEARINGS)
                    self._sql.executemany("INSERT OR IGNORE INTO bearings VALUES (?, ?, ?)", rows)
                self._insert_faults(batch.faults)
                self._sql.execute(
                    "UPDATE nodes SET complete_ns = max(complete_ns, ?) WHERE name = ?", (batch.complete_ns, node)
                )
            if summaries:  # most live batches have none
                self._note_life(summaries)
            late_ns = {ns - ns % watch.window_ns for each in missed if (ns := each.time_ns) < watch.settled_ns}
            self._sql.executemany("REPLACE INTO late (start_ns) VALUES (?)", [(ns,) for ns in sorted(late_ns)])
        return missed

    def count_bearings(self) -> int:
        made = self._one("SELECT 1 FROM sqlite_master WHERE name = 'bearings'")
        return int(self._one("SELECT coalesce(max(rowid), 0) FROM bearings")) if made else 0

    def bearings(self, skip: int = 0) -> list[Bearing]:
        """In time order, without so many that were stored first."""
        query = "SELECT record FROM bearings WHERE rowid > ? ORDER BY +time_ns, array, record"
        rows = self._sql.execute(query, (skip,)) if self.count_bearings() > skip else ()
        return [msgspec.msgpack.decode(record, type=Bearing) for (record,) in rows]

    def live_since_ns(self) -> dict[ChannelId, int | None]:
        """When each channel with data was first live, if ever. Kept as summaries come, to spare a scan of them all."""
        return dict(self._fact("live_since_ns", list[tuple[ChannelId, int | None]]) or ())

    def reports(self, start_ns: int, end_ns: int) -> list[Report]:
        """From the start up to but not at the end, in an order that does not depend on how they came."""
        rows = "SELECT record FROM reports WHERE time_ns >= ? AND time_ns < ? ORDER BY time_ns, channel, kind, record"
        query = f"SELECT count(*), group_concat(hex(record), '') FROM ({rows})"
        count, records = self._sql.execute(query, (start_ns, end_ns)).fetchone()
        return unpack_reports(b"\xdd" + count.to_bytes(4) + bytes.fromhex(records or ""))  # a msgpack array

    def report_time_ns(self, start_ns: int, skip: int = 0) -> int | None:
        """The time of the first report from `start_ns` on, after skipping some; None if there are too few."""
        query = "SELECT time_ns FROM reports WHERE time_ns >= ? ORDER BY time_ns LIMIT 1 OFFSET ?"
        found: int | None = self._one(query, start_ns, skip)
        return found

    def fronts_ns(self, start_ns: int, end_ns: int) -> dict[str, int]:
        """By station, the time of its last report within a span."""
        query = "SELECT channel, max(time_ns) FROM reports WHERE time_ns >= ? AND time_ns < ? GROUP BY 1 ORDER BY 2"
        stations = {str(channel): channel.station_name for channel in self.live_since_ns()}
        return {stations[code]: ns for code, ns in self._sql.execute(query, (start_ns, end_ns)) if code in stations}

    def late(self) -> dict[int, int]:
        """The starts of the windows whose late reports wait to be catalogued, each with the number of its note."""
        return dict(self._sql.execute("SELECT start_ns, number FROM late ORDER BY start_ns"))

    def clear_late(self, numbers: Iterable[int]) -> None:
        """A window that has had more late reports since has a new number, and stays."""
        with self._writing():
            self._sql.executemany("DELETE FROM late WHERE number = ?", [(number,) for number in numbers])

    @property
    def revisable_ns(self) -> int:
        """Before this, the reports that a revision would need are gone."""
        return self._fact("revisable_ns", int) or START_OF_TIME_NS

    def prune(self, revisable_ns: int, memory_ns: int, most: int) -> bool:
        """Delete about `most` of the reports that no window from a time on needs. Returns whether more are left."""
        revisable_ns = max(revisable_ns, self.revisable_ns)
        limit_ns = self.report_time_ns(START_OF_TIME_NS, skip=most)
        more = limit_ns is not None and limit_ns < revisable_ns - memory_ns
        with self._writing():
            before_ns = limit_ns + 1 if more and limit_ns is not None else revisable_ns - memory_ns
            self._sql.execute("DELETE FROM reports WHERE time_ns < ?", (before_ns,))
            self._keep(revisable_ns=revisable_ns)
        return more

    def faults(self) -> list[Fault]:
        return [Fault(*row) for row in self._sql.execute("SELECT * FROM faults ORDER BY part")]

    def add_faults(self, faults: Iterable[Fault]) -> None:
        with self._writing():
            self._insert_faults(faults)

    def _note_life(self, summaries: Iterable[Summary]) -> None:
        before = self.live_since_ns()
        note_life(live_since_ns := dict(before), summaries)
        if live_since_ns != before:
            self._keep(live_since_ns=list(live_since_ns.items()))

    def _insert_reports(self, reports: Sequence[Report], watched_ns: int) -> list[Report]:
        """Returns those before a time that were not there yet."""
        offered = [(each.time_ns, _name(each.channel), _KINDS[type(each)], pack(each)) for each in reports]
        watched = {row: each for row, each in zip(offered, reports, strict=True) if row[0] < watched_ns}
        new: list[Report] = []
        for rows in _in_statements(list(watched)):
            marks = ",".join(f"({place},?,?,?,?)" for place in range(len(rows)))
            places = self._one(f"WITH offered (place, t, c, k, r) AS (VALUES {marks}) {_UNKNOWN}", *chain(*rows))
            new += [watched[rows[int(place)]] for place in places.split(",")] if places else []
        for rows in _in_statements(sorted(offered, key=itemgetter(0))):  # in order, they touch few pages
            marks = ",".join(["(?,?,?,?)"] * len(rows))
            self._sql.execute(f"INSERT OR IGNORE INTO reports VALUES {marks}", list(chain(*rows)))
        return new

    def _insert_faults(self, faults: Iterable[Fault]) -> None:
        self._sql.executemany(
            "INSERT INTO faults VALUES (?, ?, ?) ON CONFLICT (part) DO UPDATE "
            "SET cause = excluded.cause, times = max(times, excluded.times)",
            [(fault.part, fault.cause, fault.times) for fault in faults],
        )


_codes: dict[ChannelId, ChannelId] = {}
_MOST_CODES = 100_000
_name = lru_cache(_MOST_CODES)(ChannelId.__str__)


def unpack_reports(packed: bytes) -> list[Report]:
    return sharing_codes(_reports.decode(packed))


def sharing_codes(reports: Iterable[Report]) -> list[Report]:
    """The cataloguer holds reports for long, and a copy of the codes in each would double their size."""
    if len(_codes) > _MOST_CODES:
        _codes.clear()
    reports = list(reports)
    for each in reports:
        force_setattr(each, "channel", _codes.setdefault(each.channel, each.channel))  # an equal value, so still frozen
    return reports


def _in_statements(rows: list[Row]) -> Iterator[list[Row]]:
    """In powers of two: SQLite keeps each length of statement compiled, at some 100 kB for a long one."""
    first = 0
    while left := len(rows) - first:
        count = min(_REPORTS_A_STATEMENT, 1 << left.bit_length() - 1)
        yield rows[first : first + count]
        first += count
