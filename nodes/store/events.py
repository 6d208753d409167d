"""The part of the store that holds the events, with every revision of each, and the disturbances."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence

import msgspec
from msgspec.structs import asdict, replace

from nodes.database import Database
from nodes.formats.times import time_name
from nodes.link.messages import START_OF_TIME_NS, pack
from pipeline.association.identity import differs, improves, pair_up
from pipeline.records import END_OF_TIME_NS, Disturbance, Event, EventStatus, Findings, Origin

_CURRENT = "SELECT record, revision, filed_ns FROM events JOIN revisions USING (event_id, revision)"
_BEHIND = (
    "SELECT record, automatic, filed_ns FROM events JOIN revisions "
    "ON revisions.event_id = events.event_id AND revisions.revision = automatic WHERE reviewed"
)
_LAST_SHARE = 4
"""A preliminary event in the last such part of a window may still be told by the next."""
_MOST_AT_ONCE, _LONGEST_WRITE_NS = 500, 2 * 10**9
"""Generous bounds on the revisions of one window."""


class _Outline(msgspec.Struct):
    origin: Origin
    id: str = ""
    status: EventStatus = "final"


_outline = msgspec.msgpack.Decoder(_Outline).decode


class EventTables(Database):
    """The methods that write return the revisions that are news, with their ids.

    They go by the automatic revisions alone, so a review changes nothing of what the boss finds.
    """

    @property
    def catalogued_ns(self) -> int | None:
        """Every window before this data time has been told."""
        return self._fact("catalogued_ns", int)

    @property
    def settled_ns(self) -> int:
        """Those windows were made from the reports before this time."""
        return self._fact("settled_ns", int) or self.catalogued_ns or START_OF_TIME_NS

    def go_back(self, catalogued_ns: int) -> None:
        """Have the windows from here on told again."""
        with self._writing():
            self._keep(catalogued_ns=catalogued_ns)

    def add_findings(
        self, catalogued_ns: int, events: Iterable[Event] = (), disturbances: Iterable[Disturbance] = ()
    ) -> list[Event]:
        """Commit events that revise none, together with the progress that they stand for."""
        with self._writing():
            stored = [self._write(event, "final", event.origin.time_ns) for event in events]
            rows = [(each.time_ns, each.kind, pack(each), each.time_ns) for each in disturbances]
            self._sql.executemany("INSERT INTO disturbances VALUES (?, ?, ?, ?)", rows)
            self._keep(catalogued_ns=catalogued_ns)
        return stored

    def settle(self, findings: Findings, settled_ns: int | None = None) -> list[Event]:
        """Make a window's findings all that it holds. With `settled_ns`, this is also how far cataloguing is."""
        start_ns, end_ns, window_ns = findings.start_ns, findings.end_ns, findings.end_ns - findings.start_ns
        news = []
        with self._writing():
            near = self._between(start_ns - window_ns, end_ns + window_ns)
            earlier = {each.id for each, filed_ns in near if each.status == "final" and filed_ns < start_ns}
            pairs = pair_up(findings.events, [each for each, _ in near], lambda old: old.id in earlier)
            for place, event in enumerate(findings.events):
                old = self._whole(pairs[place]) if place in pairs else None
                if old and pack(decoded(pack(replace(event, id=old.id)), old.revision)) == pack(old):
                    self._sql.execute("UPDATE events SET filed_ns = ? WHERE event_id = ?", (start_ns, old.id))
                    continue
                stored = self._write(event, "final", start_ns, old)
                news += [stored] * (old is None or differs(stored, old))
            kept = {old.id for old in pairs.values()}
            for old, filed_ns in near:
                if old.status == "final" and start_ns <= filed_ns < end_ns and old.id not in kept:
                    news.append(self._write(self._whole(old), "withdrawn", filed_ns, old))
            news += self._withdraw_preliminary(end_ns - window_ns // _LAST_SHARE)
            self._replace_disturbances(findings)
            if settled_ns is not None:
                self._keep(catalogued_ns=end_ns, settled_ns=settled_ns)
            return self._news(news)

    def finish(self) -> list[Event]:
        """No more data will come."""
        with self._writing():
            self._keep(catalogued_ns=END_OF_TIME_NS)
            return self._news(self._withdraw_preliminary(END_OF_TIME_NS))

    def glimpse(self, events: Sequence[Event], window_ns: int) -> list[Event]:
        """Store preliminary solutions, where they are new or better. Only a final window withdraws one."""
        if not events:
            return []
        times_ns = [event.origin.time_ns for event in events]
        with self._writing():
            near = [each for each, _ in self._between(min(times_ns) - window_ns, max(times_ns) + window_ns)]
            pairs, news = pair_up(events, near, lambda old: False), []
            for place, event in enumerate(events):
                old = pairs.get(place)
                if old is None or (old.status == "preliminary" and improves(event, self._whole(old))):
                    first_ns = min(each.pick.time_ns for each in event.origin.arrivals)
                    news.append(self._write(event, "preliminary", first_ns, old))
            return self._news(news)

    def count_events(self, status: EventStatus = "final") -> int:
        """Of those labelled local."""
        others = "SELECT count(*) FROM events WHERE label != 'local' AND +status = ?"  # two counts, each by an index
        return int(self._one(f"SELECT count(*) - ({others}) FROM events WHERE status = ?", status, status))

    def edition(self) -> object:
        """Changes whenever the result files would."""
        query = "SELECT (SELECT max(rowid) FROM revisions), count(*), max(rowid) FROM disturbances"
        return self._sql.execute(query).fetchone()

    def events(self) -> Iterator[Event]:
        """The current revision of each final one that is labelled local, in time order."""
        # +: go by the index of times
        query = f"{_CURRENT} WHERE +status = 'final' AND label = 'local' ORDER BY time_ns, event_id"
        return (decoded(record, revision) for record, revision, _ in self._sql.execute(query))

    def revisions(self, name: str) -> list[Event]:
        """All of one event, the first first."""
        query = "SELECT record, revision FROM revisions WHERE event_id = ? ORDER BY revision"
        return [decoded(*row) for row in self._sql.execute(query, (name,))]

    def last_revised(self) -> list[Event]:
        """The events that the last transaction revised, and perhaps some before."""
        newest = f"SELECT event_id, revision, stored_ns FROM revisions ORDER BY rowid DESC LIMIT {_MOST_AT_ONCE}"
        query = f"WITH newest AS ({newest}) {_CURRENT} JOIN newest USING (event_id, revision) WHERE newest.stored_ns >"
        query += f" (SELECT stored_ns FROM newest LIMIT 1) - {_LONGEST_WRITE_NS} ORDER BY time_ns"
        return [decoded(record, revision) for record, revision, _ in self._sql.execute(query)]

    def disturbances(self) -> Iterator[Disturbance]:
        query = "SELECT record FROM disturbances ORDER BY time_ns, filed_ns, rowid"
        return (msgspec.msgpack.decode(record, type=Disturbance) for (record,) in self._sql.execute(query))

    def triggers(self, since_ns: int) -> Iterator[Disturbance]:
        """The disturbances from this time on that were counted as events, but not located."""
        query = "SELECT record FROM disturbances WHERE time_ns >= ? AND kind NOT IN ('spike', 'calibration', 'lone')"
        rows = self._sql.execute(f"{query} ORDER BY time_ns, filed_ns, rowid", (since_ns,))
        return (each for (record,) in rows if (each := msgspec.msgpack.decode(record, type=Disturbance)).picks)

    def _between(self, start_ns: int, end_ns: int) -> list[tuple[Event, int]]:
        """The automatic solutions of any status."""
        span_ns = max(start_ns, START_OF_TIME_NS), min(end_ns, END_OF_TIME_NS)
        found = self._automatic("time_ns >= ? AND time_ns < ?", "automatic_ns >= ? AND automatic_ns < ?", *span_ns)
        return sorted(found, key=lambda each: (each[0].origin.time_ns, each[0].id))

    def _automatic(self, if_current: str, if_behind: str, *values: int) -> list[tuple[Event, int]]:
        """The latest automatic revisions that meet a condition, each with the time that it is filed under.

        They lack their sizes, which are most of a record and seldom needed.
        """
        query = f"{_CURRENT} WHERE NOT reviewed AND {if_current} UNION ALL {_BEHIND} AND {if_behind}"
        rows = self._sql.execute(query, values * 2)
        return [(Event(**asdict(_outline(record)), revision=number), ns) for record, number, ns in rows]

    def _whole(self, outline: Event) -> Event:
        return self._revision(outline.id, outline.revision)

    def _revision(self, name: str, revision: int) -> Event:
        query = "SELECT record FROM revisions WHERE event_id = ? AND revision = ?"
        return decoded(self._one(query, name, revision), revision)

    def _withdraw_preliminary(self, before_ns: int) -> list[Event]:
        due = "status = 'preliminary' AND filed_ns < ?"
        olds = self._automatic(due, f"automatic_{due}", before_ns)
        return [self._write(self._whole(old), "withdrawn", filed_ns, old) for old, filed_ns in olds]

    def _replace_disturbances(self, findings: Findings) -> None:
        own, span_ns = "FROM disturbances WHERE filed_ns >= ? AND filed_ns < ?", (findings.start_ns, findings.end_ns)
        rows = [(each.time_ns, each.kind, pack(each), findings.start_ns) for each in findings.disturbances]
        if rows != self._sql.execute(f"SELECT * {own} ORDER BY rowid", span_ns).fetchall():
            self._sql.execute(f"DELETE {own}", span_ns)
            self._sql.executemany("INSERT INTO disturbances VALUES (?, ?, ?, ?)", rows)

    def _news(self, revisions: list[Event]) -> list[Event]:
        """Nobody is told of what stays behind a review."""
        return [each for each in revisions if not self._is_reviewed(each.id)]

    def _is_reviewed(self, name: str) -> bool:
        return bool(self._one("SELECT reviewed FROM events WHERE event_id = ?", name))

    def _write(self, event: Event, status: EventStatus, filed_ns: int, old: Event | None = None) -> Event:
        """A new event, or the next automatic revision of an old one."""
        event = self._append(replace(event, id=old.id if old else self._new_id(event), status=status), "automatic")
        (self._keep_behind if old and self._is_reviewed(old.id) else self._make_current)(event, filed_ns)
        return event

    def _append(self, event: Event, author: str, covers: int | None = None, summary: str = "") -> Event:
        last = self._one("SELECT max(revision) FROM revisions WHERE event_id = ?", event.id)
        event = replace(event, revision=(last or 0) + 1)
        row = (event.id, event.revision, author, time.time_ns(), pack(event), covers, summary)
        self._sql.execute("INSERT INTO revisions VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        return event

    def _make_current(self, event: Event, filed_ns: int) -> None:
        origin = event.origin
        place = (origin.latitude, origin.longitude, origin.depth_km, origin.x_km, origin.y_km)
        quality = (origin.rms_s, len(origin.arrivals), origin.grade, event.probability)
        magnitudes: tuple[object, ...] = (None,) * 5
        if size := event.size:
            preferred = size.magnitude.value if size.magnitude else None
            magnitudes = (preferred, size.preferred, *(each.value for each in size.magnitudes))
        standing = (event.status, filed_ns, event.label, event.reviewed, None, None, None)
        values = (event.id, event.revision, origin.time_ns, *place, *quality, *magnitudes, *standing)
        row = msgspec.msgpack.decode(pack(values))  # sheds NumPy's types
        self._sql.execute(f"REPLACE INTO events VALUES ({','.join('?' * len(row))})", row)

    def _keep_behind(self, automatic: Event, filed_ns: int) -> None:
        self._sql.execute(
            "UPDATE events SET automatic = ?, automatic_ns = ?, automatic_status = ?, filed_ns = ? WHERE event_id = ?",
            (automatic.revision, int(automatic.origin.time_ns), automatic.status, int(filed_ns), automatic.id),
        )

    def _new_id(self, event: Event) -> str:
        stem = event.id or time_name(event.origin.time_ns)
        names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        return next(each for each in names if not self._one("SELECT 1 FROM events WHERE event_id = ?", each))


def decoded(record: bytes, revision: int) -> Event:
    # Version 1 of the store kept the number in the row alone.
    return replace(msgspec.msgpack.decode(record, type=Event), revision=revision)
