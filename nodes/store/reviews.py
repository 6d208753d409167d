"""The part of the store that a person writes: revisions that stand in front of the boss's own."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from nodes.store.events import EventTables, decoded
from pipeline.records import Disturbance, Event


class Conflict(Exception):
    """The event is not as the edit supposes. The message says how."""


class Entry(NamedTuple):
    """One line of an event's history."""

    revision: int
    author: str
    """`automatic`, `review` or `undo`."""
    stored_ns: int
    summary: str


class ReviewTables(EventTables):
    def event(self, name: str) -> Event | None:
        """The current revision, whatever its status and label."""
        query = "SELECT record, revision FROM events JOIN revisions USING (event_id, revision) WHERE event_id = ?"
        row = self._sql.execute(query, (name,)).fetchone()
        return decoded(*row) if row else None

    def automatic(self, name: str) -> Event | None:
        """The boss's own latest solution, which is the current one unless the event is reviewed."""
        behind = self._one("SELECT automatic FROM events WHERE event_id = ?", name)
        return self._revision(name, behind) if behind else self.event(name)

    def history(self, name: str) -> list[Entry]:
        query = "SELECT revision, author, stored_ns, summary FROM revisions WHERE event_id = ? ORDER BY revision"
        return [Entry(*row) for row in self._sql.execute(query, (name,))]

    def based_on(self, name: str, revision: int) -> Event:
        """The current revision. Raises `Conflict` if it is another."""
        if (current := self.event(name)) is None:
            raise Conflict(f"there is no event {name}")
        if current.revision != revision:
            raise Conflict(f"the edit is based on revision {revision}, but the current one is {current.revision}")
        return current

    def review(self, edited: Event, summary: str) -> Event:
        """Store an edit of the revision whose id and number it still bears. Raises `Conflict`.

        The event becomes final, as the boss can no longer make it so.
        """
        with self._writing():
            current = self.based_on(edited.id, edited.revision)
            covers = current.revision if current.reviewed else None
            return self._put_in_front(replace(edited, reviewed=True, status="final"), "review", covers, summary)

    def undo(self, name: str, revision: int) -> Event:
        """Store again what the last edit covered. Raises `Conflict`."""
        with self._writing():
            if not self.based_on(name, revision).reviewed:
                raise Conflict("there is nothing to undo: this is the automatic solution")
            covered = self._covered(name, revision)
            back = covered or self._one("SELECT automatic FROM events WHERE event_id = ?", name)
            summary = f"back to {'' if covered else 'the automatic '}revision {back}"
            return self._put_in_front(self._revision(name, back), "undo", self._covered(name, back), summary)

    def relocate(self, revisions: Sequence[tuple[Event, str]], **facts: object) -> None:
        """Store all or none: events with their summaries, and the facts that they rest on. Raises `Conflict`.

        Each bears the number of the revision that it is based on. What was automatic stays so, behind any review.
        """
        with self._writing():
            for event, summary in revisions:
                old = self.event(event.id) if event.reviewed else self.automatic(event.id)
                if old is None or old.revision != event.revision:
                    raise Conflict(f"event {event.id} was edited meanwhile")
                if event.reviewed:
                    self._put_in_front(event, "review", event.revision, summary)
                else:
                    keep = self._keep_behind if self._is_reviewed(event.id) else self._make_current
                    keep(self._append(event, "automatic", None, summary), self._filed_ns(event.id))
            self._keep(**facts)

    def labelled(self) -> list[Disturbance]:
        """The events that a person has found to be no local earthquakes, in time order."""
        query = "SELECT event_id FROM events WHERE label != 'local' ORDER BY time_ns, event_id"
        events = (self.event(name) for (name,) in self._sql.execute(query).fetchall())
        return [
            Disturbance(
                time_ns=each.origin.time_ns,
                kind=each.label,
                reason=f"event {each.id}, labelled in review" + (each.note and f": {' '.join(each.note.split())}"),
                stations=tuple(sorted({arrival.pick.channel.station_name for arrival in each.origin.arrivals})),
            )
            for each in events
            if each and each.label != "local"
        ]

    def unpublished(self) -> tuple[list[Event], int]:
        """The events that a person has changed since `published`, and the number to give to it."""
        done = self._fact("reviews_published", int) or 0
        # The second test of the author lets SQLite use the partial index.
        query = "SELECT rowid, event_id FROM revisions WHERE author IN ('review', 'undo') AND author != 'automatic'"
        names = dict(self._sql.execute(f"{query} AND rowid > ? ORDER BY +rowid", (done,)).fetchall())
        return list(filter(None, map(self.event, dict.fromkeys(names.values())))), max(names, default=done)

    def published(self, through: int) -> None:
        with self._writing():
            self._keep(reviews_published=through)

    def _filed_ns(self, name: str) -> int:
        return int(self._one("SELECT filed_ns FROM events WHERE event_id = ?", name))

    def _covered(self, name: str, revision: int) -> int | None:
        query = "SELECT covers FROM revisions WHERE event_id = ? AND revision = ?"
        covered: int | None = self._one(query, name, revision)
        return covered

    def _put_in_front(self, event: Event, author: str, covers: int | None, summary: str) -> Event:
        behind = self.automatic(event.id) if event.reviewed else None
        filed_ns = self._filed_ns(event.id)
        event = self._append(event, author, covers, summary)
        self._make_current(event, filed_ns)
        if behind:
            self._keep_behind(behind, filed_ns)
        return event
