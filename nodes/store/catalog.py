"""`catalog.sqlite`: everything that the boss knows."""

import itertools
import secrets
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from nodes.database import Database, Format
from nodes.link.messages import START_OF_TIME_NS, Batch, Fault, pack, report_time_ns
from nodes.liveness import note_life
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.location.settings import LocatorSettings
from pipeline.records import ChannelId, Disturbance, Event, Report
from pipeline.statistics.records import Statistics

STORE_NAME = "catalog.sqlite"

# `events` holds the main figures of each event's current revision and no record, so that queries scan little.
FORMAT = Format(
    "store",
    application_id=int.from_bytes(b"ASPc"),
    version=1,
    schema="""
    CREATE TABLE nodes (name TEXT PRIMARY KEY, inputs TEXT NOT NULL, complete_ns INTEGER NOT NULL);
    CREATE TABLE reports (time_ns INTEGER, channel TEXT, kind INTEGER, record BLOB NOT NULL,
        PRIMARY KEY (time_ns, channel, kind, record)) WITHOUT ROWID;
    CREATE TABLE events (event_id TEXT PRIMARY KEY, revision INTEGER NOT NULL, time_ns INTEGER NOT NULL,
        latitude REAL, longitude REAL, depth_km REAL, x_km REAL, y_km REAL, rms_s REAL, picks INTEGER, grade TEXT,
        probability REAL, magnitude REAL, magnitude_type TEXT, ml REAL, md REAL, mw REAL);
    CREATE INDEX events_by_time ON events (time_ns, event_id);
    CREATE TABLE revisions (event_id TEXT, revision INTEGER, author TEXT NOT NULL, stored_ns INTEGER NOT NULL,
        record BLOB NOT NULL, PRIMARY KEY (event_id, revision));
    CREATE TABLE disturbances (time_ns INTEGER NOT NULL, kind TEXT NOT NULL, record BLOB NOT NULL);
    CREATE INDEX disturbances_by_time ON disturbances (time_ns);
    CREATE TABLE statistics (name TEXT, magnitude_type TEXT, value REAL, error REAL, count INTEGER NOT NULL,
        reason TEXT NOT NULL, PRIMARY KEY (name, magnitude_type));
    CREATE TABLE faults (part TEXT PRIMARY KEY, cause TEXT NOT NULL, times INTEGER NOT NULL);
    """,
)

# Each statement hands the GIL to the cataloguing thread, so reports go in by the hundred and not one by one.
_REPORTS_A_STATEMENT = 240
_report: msgspec.msgpack.Decoder[Report] = msgspec.msgpack.Decoder(Report)


class NodeState(Struct, frozen=True):
    inputs: str
    complete_ns: int


def event_id(time_ns: int) -> str:
    """The origin time to the millisecond, as in 20190302-041530-123."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=time_ns // 1_000_000)
    return f"{moment:%Y%m%d-%H%M%S}-{moment.microsecond // 1000:03d}"


class Store(Database):
    """Each method that writes is one transaction. Other threads and processes may read through their own `Store`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, FORMAT)

    def begin(
        self, network: Network, model: VelocityModel, recipe: Mapping[str, str], locator: LocatorSettings | None = None
    ) -> None:
        """Say what a new store is made from. `recipe` has a digest of each thing that shapes a run's results."""
        with self._sql:
            self._keep(id=secrets.token_hex(8), network=network, model=model, recipe=recipe)
            if locator and locator.min_depth_km is not None and locator.min_depth_km == locator.max_depth_km:
                self._keep(depth_fixed=True)

    @property
    def depth_fixed(self) -> bool:
        """Whether the user gave the depth of every event."""
        return bool(self._fact("depth_fixed", bool))

    @property
    def id(self) -> str:
        """Tells this store from any other; empty before `begin`."""
        return self._fact("id", str) or ""

    @property
    def recipe(self) -> dict[str, str]:
        """Empty unless made from waveforms."""
        return self._fact("recipe", dict[str, str]) or {}

    def earth(self) -> tuple[Network, VelocityModel]:
        network, model = self._fact("network", Network), self._fact("model", VelocityModel)
        if network is None or model is None:
            raise LookupError("the store was never begun")
        return network, model

    def nodes(self) -> dict[str, NodeState]:
        return {name: NodeState(*state) for name, *state in self._sql.execute("SELECT * FROM nodes")}

    def add_node(self, name: str, inputs: str) -> None:
        with self._sql:
            self._sql.execute("INSERT OR IGNORE INTO nodes VALUES (?, ?, ?)", (name, inputs, START_OF_TIME_NS))

    def add_batches(self, batches: Iterable[tuple[str, Batch]]) -> None:
        """Commit batches, each with its node's name. A second copy of a report changes nothing."""
        with self._sql:
            before = self.live_since_ns()
            live_since_ns = dict(before)
            for node, batch in batches:
                note_life(live_since_ns, batch.reports)
                for first in range(0, len(batch.reports), _REPORTS_A_STATEMENT):
                    self._insert_reports(batch.reports[first : first + _REPORTS_A_STATEMENT])
                self._insert_faults(batch.faults)
                self._sql.execute(
                    "UPDATE nodes SET complete_ns = max(complete_ns, ?) WHERE name = ?", (batch.complete_ns, node)
                )
            if live_since_ns != before:
                self._keep(live_since_ns=list(live_since_ns.items()))

    def live_since_ns(self) -> dict[ChannelId, int | None]:
        """When each channel with data was first live, if ever. Kept as summaries come, to spare a scan of them all."""
        return dict(self._fact("live_since_ns", list[tuple[ChannelId, int | None]]) or ())

    def reports(self, start_ns: int, end_ns: int) -> list[Report]:
        """From the start up to but not at the end, in an order that does not depend on how they came."""
        query = "SELECT record FROM reports WHERE time_ns >= ? AND time_ns < ? ORDER BY time_ns, channel, kind, record"
        decoded = (_report.decode(record) for (record,) in self._sql.execute(query, (start_ns, end_ns)))
        # The cataloguer holds reports for long, and a copy of the codes in each would double their size.
        channels: dict[ChannelId, ChannelId] = {}
        return [replace(each, channel=channels.setdefault(each.channel, each.channel)) for each in decoded]

    def report_time_ns(self, start_ns: int, skip: int = 0) -> int | None:
        """The time of the first report from `start_ns` on, after skipping some; None if there are too few."""
        query = "SELECT time_ns FROM reports WHERE time_ns >= ? ORDER BY time_ns LIMIT 1 OFFSET ?"
        found: int | None = self._one(query, start_ns, skip)
        return found

    @property
    def catalogued_ns(self) -> int | None:
        """Everything before this data time has been catalogued."""
        return self._fact("catalogued_ns", int)

    def add_findings(
        self,
        catalogued_ns: int,
        events: Iterable[Event] = (),
        disturbances: Iterable[Disturbance] = (),
    ) -> list[Event]:
        """Commit findings together with the progress that they stand for. Returns the events with their ids."""
        with self._sql:
            stored = [self._insert_event(event) for event in events]
            rows = [(each.time_ns, each.kind, pack(each)) for each in disturbances]
            self._sql.executemany("INSERT INTO disturbances VALUES (?, ?, ?)", rows)
            self._keep(catalogued_ns=catalogued_ns)
        return stored

    @property
    def skipped_ns(self) -> list[tuple[int, int]]:
        """The spans of data time that could not be catalogued."""
        return self._fact("skipped_ns", list[tuple[int, int]]) or []

    def skip(self, start_ns: int, end_ns: int, faults: Iterable[Fault]) -> None:
        with self._sql:
            self._insert_faults(faults)
            self._keep(catalogued_ns=end_ns, skipped_ns=[*self.skipped_ns, (start_ns, end_ns)])

    def count_events(self) -> int:
        return int(self._one("SELECT count(*) FROM events"))

    def count_findings(self) -> int:
        """Grows whenever the result files would change."""
        return int(self._one("SELECT (SELECT count(*) FROM revisions) + (SELECT count(*) FROM disturbances)"))

    def events(self) -> Iterator[Event]:
        """The current revision of each, in time order."""
        query = "SELECT record FROM events JOIN revisions USING (event_id, revision) ORDER BY time_ns, event_id"
        return (msgspec.msgpack.decode(record, type=Event) for (record,) in self._sql.execute(query))

    def disturbances(self) -> Iterator[Disturbance]:
        query = "SELECT record FROM disturbances ORDER BY time_ns, rowid"
        return (msgspec.msgpack.decode(record, type=Disturbance) for (record,) in self._sql.execute(query))

    @property
    def statistics(self) -> Statistics | None:
        """As of the last time that the result files were written."""
        return self._fact("statistics", Statistics)

    def keep_statistics(self, statistics: Statistics) -> None:
        rows = [
            (name, kind, each.value, each.error, each.count, each.reason) for name, kind, each in statistics.figures()
        ]
        with self._sql:
            self._sql.executemany("REPLACE INTO statistics VALUES (?,?,?,?,?,?)", rows)
            self._keep(statistics=statistics)

    def faults(self) -> list[Fault]:
        return [Fault(*row) for row in self._sql.execute("SELECT * FROM faults ORDER BY part")]

    def _insert_reports(self, reports: Sequence[Report]) -> None:
        values = [
            value
            for each in reports
            for value in (report_time_ns(each), str(each.channel), each.__struct_config__.tag, pack(each))
        ]
        self._sql.execute("INSERT OR IGNORE INTO reports VALUES " + ",".join(["(?,?,?,?)"] * len(reports)), values)

    def _insert_faults(self, faults: Iterable[Fault]) -> None:
        self._sql.executemany(
            "INSERT INTO faults VALUES (?, ?, ?) ON CONFLICT (part) DO UPDATE "
            "SET cause = excluded.cause, times = max(times, excluded.times)",
            [(fault.part, fault.cause, fault.times) for fault in faults],
        )

    def _insert_event(self, event: Event) -> Event:
        origin = event.origin
        stem = event.id or event_id(origin.time_ns)
        names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        name = next(each for each in names if not self._one("SELECT 1 FROM events WHERE event_id = ?", each))
        event = replace(event, id=name)
        place = (origin.latitude, origin.longitude, origin.depth_km, origin.x_km, origin.y_km)
        quality = (origin.rms_s, len(origin.arrivals), origin.grade, event.probability)
        magnitudes: tuple[object, ...] = (None,) * 5
        if size := event.size:
            preferred = size.magnitude.value if size.magnitude else None
            magnitudes = (preferred, size.preferred, *(each.value for each in size.magnitudes))
        row = msgspec.msgpack.decode(
            pack((name, 1, origin.time_ns, *place, *quality, *magnitudes))
        )  # sheds NumPy's types
        self._sql.execute(f"INSERT INTO events VALUES ({','.join('?' * len(row))})", row)
        self._sql.execute("INSERT INTO revisions VALUES (?, 1, 'automatic', ?, ?)", (name, time.time_ns(), pack(event)))
        return event
