"""What the boss prints while it runs."""

from collections import deque
from collections.abc import Callable

from nodes.boss.roster import Roster
from nodes.terminal import event_line, say
from pipeline.records import Event


class Display:
    def __init__(self, roster: Roster, show_progress: Callable[[float], None], local: bool) -> None:
        self._roster, self._show_progress, self._local = roster, show_progress, local
        self._shown: deque[set[tuple[str, int]]] = deque(maxlen=256)

    def found(self, events: list[Event]) -> None:
        for event in events:
            self._is_new(event)
            say(f"{event_line(event, self._local)}  {event.id}")

    def glimpsed(self, events: tuple[Event, ...]) -> None:
        for event in events:
            if self._is_new(event):
                say(f"{event_line(event, self._local)}  preliminary")

    def reached(self, time_ns: int) -> None:
        if span_ns := self._roster.span_ns:
            self._show_progress(min(1.0, max(0.0, (time_ns - span_ns[0]) / max(1, span_ns[1] - span_ns[0]))))

    def _is_new(self, event: Event) -> bool:
        """A solution moves as picks come in, so an event is known by its picks."""
        picks = {(each.pick.channel.station, each.pick.time_ns) for each in event.origin.arrivals}
        if any(2 * len(picks & shown) >= min(len(picks), len(shown)) for shown in self._shown):
            return False
        self._shown.append(picks)
        return True
