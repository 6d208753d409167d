"""HYPO71 phase cards (Lee and Lahr 1975, USGS Open-File Report 75-311)."""

from collections.abc import Mapping

from nodes.formats.picks import polarity
from nodes.formats.readings import Readings, weight
from nodes.formats.times import moment
from pipeline.records import NS_PER_S, Arrival, Event, Phase

LONGEST_CODE = 4
_TICK_NS = NS_PER_S // 100
_MINUTE, _HOUR, _FIELD = 6000, 360_000, 10_000  # in ticks; the last is what five columns hold
_ROUNDING_S = 0.01 / 12**0.5  # the standard deviation that a tick adds
_MOST_CARDS = 99
_USUAL_YEARS = range(1969, 2069)  # what POSIX makes of two digits
_INSTRUCTION = f"{'10':>19}\n"  # column 18: use S; column 19: solve for depth


def hypo71_cards(event: Event, readings: Readings) -> str:
    """A card for each station, and the instruction card that ends the event."""
    stations = readings.of(event)
    first = min(map(_ticks, event.origin.arrivals), default=event.origin.time_ns // _TICK_NS)
    hour = first - first % _HOUR
    durations_s = {
        readings.label(each.channel, event.origin.time_ns): each.duration_s
        for each in (event.size.md.stations if event.size else ())
        if not each.reason
    }
    if event.origin.rms_s < _ROUNDING_S:
        readings.note(event, "rounds times to 0.01 s, which adds more error than these picks have")
    if moment(hour * _TICK_NS).year not in _USUAL_YEARS:
        readings.note(event, "has two digits for the year, which most readers take to lie from 1969 to 2068")
    if len(stations) > _MOST_CARDS:
        readings.note(event, f"reads {_MOST_CARDS} cards for an event, unless built for more; all were written")
    cards = (_card(name, own, hour, durations_s.get(name), event, readings) for name, own in stations.items())
    return "".join(cards) + _INSTRUCTION


def _ticks(arrival: Arrival) -> int:
    return (arrival.pick.time_ns + _TICK_NS // 2) // _TICK_NS


def _weight_code(arrival: Arrival) -> int:
    """HYPO71 weighs a pick by 1 - code / 4."""
    return min(round(4 * (1 - weight(arrival))), 3) if weight(arrival) > 0 else 4


def _card(
    label: str, phases: Mapping[Phase, Arrival], hour: int, duration_s: float | None, event: Event, readings: Readings
) -> str:
    ticks = {phase: _ticks(arrival) - hour for phase, arrival in phases.items()}
    # HYPO71 drops a card whose hour is not the first card's. So seconds run past 59, or failing that, minutes.
    minute = min(ticks.values()) // _MINUTE
    if max(ticks.values()) - 59 * _MINUTE < _FIELD:
        minute = min(minute, 59)
    ticks = {phase: each - minute * _MINUTE for phase, each in ticks.items()}
    if minute > 99 or max(ticks.values()) >= 10 * _FIELD - 5:
        readings.note(event, "cannot hold picks so far apart, so a station was left out")
        return ""
    if max(ticks.values()) >= _FIELD:
        readings.note(event, "holds a time 100 s or more after its card's minute only to 0.1 s")
    seconds = {phase: f"{each / 100:05.{2 if each < _FIELD else 1}f}" for phase, each in ticks.items()}
    p, s = phases.get("P"), phases.get("S")
    # An S alone rides on a card whose P is blank and has no weight.
    remark = f" P{polarity(p.pick) or ' '}{_weight_code(p)}" if p else "   4"
    card = f"{label:4}{remark} {moment(hour * _TICK_NS):%y%m%d%H}{minute:02d}{seconds.get('P', ''):5}"
    if s:
        card = f"{card:31}{seconds['S']} S {_weight_code(s)}"
    if p and duration_s and 0.005 <= duration_s < 99_999:
        card = f"{card:70}{duration_s:5.{2 if duration_s < 99 else 1 if duration_s < 999 else 0}f}"
    return card.rstrip() + "\n"
