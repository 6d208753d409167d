"""Who hears of an event: the terminal, and the feed."""

from collections.abc import Callable

from nodes.boss.roster import Roster
from nodes.headlines import event_line
from nodes.printout.live import Printer
from nodes.terminal import clock, printable, say
from pipeline.records import Bearing, Event


class Display:
    def __init__(self, roster: Roster, local: bool, printer: Printer) -> None:
        self.listeners: list[Callable[[list[Event]], None]] = []
        """Each is called with the revisions that were just stored, and must not block."""
        self.show_progress: Callable[[float], None] = lambda _: None
        self._roster, self._local, self._printer = roster, local, printer

    def found(self, events: list[Event]) -> None:
        self.publish(events)
        for event in events:
            if event.status != "preliminary" or event.revision == 1:
                say(f"{event_line(event, self._local)}  {event.id}{_remark(event)}")
        self._printer.found(events)

    def detected(self, bearings: list[Bearing]) -> None:
        for each in bearings:
            direction = f"from {each.back_azimuth_deg:5.1f} deg at {each.slowness_s_km:.3g} s/km"
            say(printable(f"{clock(each.time_ns)}  array {each.array}: {each.phase} {direction}, snr {each.snr:.1f}"))

    def publish(self, events: list[Event]) -> None:
        if events:
            for listener in self.listeners:
                listener(events)

    def reached(self, time_ns: int) -> None:
        self._printer.reached(time_ns)
        if span_ns := self._roster.span_ns:
            self.show_progress(min(1.0, max(0.0, (time_ns - span_ns[0]) / max(1, span_ns[1] - span_ns[0]))))


def _remark(event: Event) -> str:
    if event.status != "final":
        return f"  {event.status}"
    return f"  final, revision {event.revision}" if event.revision > 1 else ""
