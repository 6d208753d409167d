"""An edit as it comes from outside, and the picks that it leaves."""

from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType
from msgspec.structs import replace

from nodes.formats.picks import polarity
from nodes.formats.times import parse_time_ns
from pipeline.earth.stations import Network
from pipeline.records import NS_PER_S, ChannelId, Label, Origin, Phase, Pick

LONGEST_NOTE, MOST_CHANGES = 2000, 2000
REACH = 3
"""A pick may lie so many times the event's last travel time before or after it. Further off, it is a slip."""

Code = Annotated[str, Meta(max_length=64)]
Revision = Annotated[int, Meta(ge=1, lt=2**31)]
_MOTIONS = {"U": 1.0, "D": -1.0, "": 0.0}


class BadEdit(ValueError):
    """The message says what is wrong, for the person who made it."""


class PickChange(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Names a pick as picks.csv does. One that is not there yet is added."""

    network: Code | UnsetType = UNSET
    station: Code
    location: Code | UnsetType = UNSET
    channel: Code | UnsetType = UNSET
    phase: Phase
    time: Code | None = None
    polarity: Literal["U", "D", ""] | None = None
    drop: bool = False

    @property
    def codes(self) -> ChannelId:
        return ChannelId(self.network or "", self.station, self.location or "", self.channel or "")

    def could_mean(self, pick: Pick) -> bool:
        """Whether the codes that were given all fit."""
        own = pick.channel
        pairs = ((self.network, own.network), (self.location, own.location), (self.channel, own.channel))
        same_wave = (self.station, self.phase) == (own.station, pick.phase)
        return same_wave and all(given in (UNSET, code) for given, code in pairs)

    def __str__(self) -> str:
        return f"{self.phase} at {self.codes.station_name}"


class Undo(Struct, frozen=True, forbid_unknown_fields=True):
    revision: Revision


class Edit(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What is left out stays as it is."""

    revision: Revision
    """The one that it is based on."""
    picks: Annotated[tuple[PickChange, ...], Meta(max_length=MOST_CHANGES)] = ()
    relocate: bool = False
    """Even though no time has changed."""
    label: Label | None = None
    note: Annotated[str, Meta(max_length=LONGEST_NOTE)] | None = None


def checked_note(note: str) -> str:
    note = note.replace("\r\n", "\n").strip()
    if odd := [each for each in note if (each < " " and each not in "\n\t") or each in "\x7f\ufffe\uffff"]:
        raise BadEdit(f"the note holds the control character U+{ord(odd[0]):04X}")
    return note


def changed_picks(origin: Origin, changes: Sequence[PickChange], network: Network) -> tuple[list[Pick], list[str]]:
    """The picks after the changes, and a few words on each that made a difference. Raises `BadEdit`."""
    picks, done, seen = [each.pick for each in origin.arrivals], [], set()
    for change in sorted(changes, key=lambda each: not each.drop):  # a drop makes room for a pick on another component
        if (key := (change.codes, change.phase)) in seen:
            raise BadEdit(f"{change} is changed twice")
        seen.add(key)
        old = next((each for each in picks if (each.channel, each.phase) == key), None)
        if change.drop:
            if change.time is not None or change.polarity is not None:
                raise BadEdit(f"{change} cannot be both dropped and changed")
            if old is None:
                raise BadEdit(f"there is no {change} on channel {change.codes} to drop")
            picks.remove(old)
            done.append(f"dropped {change}")
            continue
        new = _timed(change, old, origin, network)
        if old is None:
            if meant := next(filter(change.could_mean, picks), None):  # else a move would become a second pick
                raise BadEdit(f"there is a {change} already, on {meant.channel}: give all its codes to move it")
            if any((each.channel.sensor, each.phase) == (new.channel.sensor, new.phase) for each in picks):
                raise BadEdit(f"there is a {change} already, on another component: move or drop that one")
            done.append(f"added {change}")
        elif new.time_ns != old.time_ns:
            done.append(f"moved {change} by {(new.time_ns - old.time_ns) / NS_PER_S:+.3g} s")
        if change.polarity and change.phase == "S":
            raise BadEdit(f"{change}: only a P has a polarity")
        if change.polarity is not None and change.polarity != polarity(new):
            done.append(f"set the polarity of {change} to {change.polarity or 'none'}")
            new = replace(new, first_motion=_MOTIONS[change.polarity])
        if old is None:
            picks.append(new)
        else:
            picks[picks.index(old)] = new
    _check_order(picks, {change.codes.sensor for change in changes if change.time is not None})
    return picks, done


def _timed(change: PickChange, old: Pick | None, origin: Origin, network: Network) -> Pick:
    """A person's time has no error of its own, so the locator gives it the median of the others."""
    if change.time is None:
        if old is None:
            raise BadEdit(f"there is no {change} on channel {change.codes}; a new pick needs a time")
        return old
    try:
        time_ns = parse_time_ns(change.time)
    except ValueError:
        raise BadEdit(f"{change}: {change.time!r} is no time like 2024-03-01T12:00:05.25Z") from None
    if old and abs(time_ns - old.time_ns) <= 500:  # the same, as times are given out to the microsecond
        return old
    last_ns = max(abs(each.pick.time_ns - origin.time_ns) for each in origin.arrivals)
    if abs(time_ns - origin.time_ns) > REACH * max(last_ns, _crossing_ns(origin, network, last_ns)):
        lapse_s = (time_ns - origin.time_ns) / NS_PER_S
        raise BadEdit(f"{change} is {lapse_s:+.6g} s from the origin: too far to belong to this event")
    if not str(change.codes).isprintable() or network.find(change.codes, time_ns) is None:
        raise BadEdit(f"{str(change.codes)!r} is no channel of a station of this catalogue")
    if old:
        return replace(old, time_ns=time_ns, sigma_s=None, weight=1.0, probability=None)
    return Pick(change.codes, change.phase, time_ns)


def _crossing_ns(origin: Origin, network: Network, last_ns: int) -> float:
    """The last travel time, scaled up to the far side of the network, where nothing may be picked yet."""
    furthest_km = max(each.distance_km for each in origin.arrivals)
    return last_ns * (1 + network.aperture_km / furthest_km) if furthest_km else last_ns


def _check_order(picks: list[Pick], sensors: set[ChannelId]) -> None:
    p_ns = {each.channel.sensor: each.time_ns for each in picks if each.phase == "P"}
    for each in picks:
        sensor = each.channel.sensor
        if each.phase == "S" and sensor in sensors and sensor in p_ns and each.time_ns <= p_ns[sensor]:
            raise BadEdit(f"S at {sensor.station_name} would not come after its P")
