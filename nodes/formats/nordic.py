"""The picks of SEISAN's S-files, in the Nordic format and in Nordic2 (Havskov, Voss and Ottemöller 2020)."""

import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from msgspec.structs import replace

from nodes.formats.cards import MOTIONS, Card, class_weight, read_cards
from nodes.formats.pick_file import PickFile
from nodes.formats.times import DAY_NS, format_time
from pipeline.codes import location_code
from pipeline.records import NS_PER_S, ChannelId, Pick

_HEADER = re.compile(r" [ \d]{2}\d\d (?:[ \d]\d){2}.[ \d]{4} [ \d.]{4}.[LRD ].{57}[1 ]", re.ASCII)
_PICKS_HEADER = " STAT "
_LONGEST_TRAVEL_NS = 3600 * NS_PER_S  # any first arrival on Earth takes less
_DIFFERENCE = 9  # the weight class of a station whose clock is not trusted


def is_nordic(lines: Sequence[str]) -> bool:
    first = next((line for line in lines if line.strip() and not _is_remark(line)), "").ljust(80)
    return bool(_HEADER.match(first) and (first[21] + first[79]).strip())


def read_nordic(path: Path, found: PickFile) -> None:
    """An empty line ends an event, which is called by its ID, or else by its time."""
    lines = (card for card in read_cards(path, found) if not _is_remark(card.line))
    for filled, cards in groupby(lines, lambda card: bool(card.line)):
        if filled:
            _read_event(cards, found)


def _is_remark(line: str) -> bool:
    return line.lstrip().startswith("#")


def _read_event(cards: Iterator[Card], found: PickFile) -> None:
    header = next(cards)
    if not is_nordic([header.line]):
        raise header.error("after an empty line, a Nordic event must begin with its date and time (a line of type 1)")
    day_ns = header.day_ns(
        header.whole("the year", 2, 5, 9999), header.whole("the month", 7, 8, 12), header.whole("the day", 9, 10, 31)
    )
    origin_ns = day_ns + _time_of_day_ns(header, 12, 17, 20)
    name, nordic2 = "", None
    picks: list[Pick] = []
    clockless, past_picks = set(), False
    for card in cards:
        # An accent takes one column or several, by its encoding.
        kind = card.text(80) if card.line.isascii() and "\\x" not in card.line else card.line[-1]
        if card.line.startswith(_PICKS_HEADER) and kind in ("", "7"):
            nordic2 = card.text(7, 9) == "COM"
        elif kind == "I" and card.text(58, 60) == "ID:":
            name = name or card.text(61, 74)
        elif kind == "1" and past_picks and is_nordic([card.line]):
            raise card.error("another event begins here, but no empty line ends the one before")
        elif kind in ("", "4") and not is_nordic([card.line]):
            past_picks = True
            if read := _pick(card, found, not card.text(22).isdigit() if nordic2 is None else nordic2, day_ns):
                pick, code = read
                picks.append(replace(pick, time_ns=_beside(pick.time_ns, origin_ns)))
                if code == _DIFFERENCE:
                    card.note("picks that are good for S-P alone have no weight")
                    clockless.add(pick.channel.station)
    picks = [replace(pick, weight=0.0) if pick.channel.station in clockless else pick for pick in picks]
    found.add_event(name or re.sub(r"\D", "", format_time(origin_ns))[:14], picks)


def _beside(time_ns: int, origin_ns: int) -> int:
    """Past midnight the hour should run on from 24, but some programs begin again at 0.

    An event that is not located yet may have no time of day, and then says nothing of its picks' day.
    """
    moved_ns = time_ns - round((time_ns - origin_ns) / DAY_NS) * DAY_NS
    return moved_ns if origin_ns % DAY_NS and abs(moved_ns - origin_ns) < _LONGEST_TRAVEL_NS else time_ns


def _pick(card: Card, found: PickFile, nordic2: bool, day_ns: int) -> tuple[Pick, int] | None:
    """With its weight class."""
    if nordic2:
        name, weight_at, motion, hour_at, last = card.text(17, 24), 25, card.text(38, 44), 27, 37
    elif card.text(15) in "0123456789":
        name, weight_at, motion, hour_at, last = card.text(11, 14), 15, card.text(17), 19, 28
    else:  # a long phase name pushes the weight aside
        name, weight_at, motion, hour_at, last = card.text(11, 18), 9, "", 19, 28
    card.refuse_tabs()
    if (phase := found.phase(name)) is None:
        return None
    if not nordic2 and card.text(29).isdigit():  # 100 seconds or more spill into the free column
        last += 1
    if not card.text(hour_at + 4, last) or not card.text(2, 6):
        card.note("left out the picks without a time or a station")
        return None
    network, location = (card.text(11, 12), location_code(card.text(13, 14))) if nordic2 else ("", "")
    channel = ChannelId(network, card.text(2, 6), location, card.text(7, 9 if nordic2 else 8).replace(" ", ""))
    code = card.whole("the weight", weight_at, weight_at, 9)
    time_ns = day_ns + _time_of_day_ns(card, hour_at, hour_at + 4, last)
    first_motion = MOTIONS.get(motion.upper(), 0.0) if phase == "P" else 0.0
    return Pick(channel, phase, time_ns, first_motion=first_motion, weight=class_weight(code)), code


def _time_of_day_ns(card: Card, hour_at: int, first: int, last: int) -> int:
    minutes = 60 * card.whole("the hour", hour_at, hour_at + 1, 48) + card.whole(
        "the minute", hour_at + 2, hour_at + 3, 60
    )
    return 60 * minutes * NS_PER_S + round(card.number("the second", first, last) * NS_PER_S)
