"""Picks made by a person or another program."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from nodes.formats import hypo71_deck, nordic, quakeml_picks
from nodes.formats.pick_file import PickFile, phase_named
from nodes.formats.tables import Row, Table
from nodes.formats.text import ascii_of, read_bytes
from nodes.formats.worker import read_worker
from nodes.formats.xml import root_name
from nodes.listing import listing
from nodes.terminal import counted
from pipeline.codes import location_code
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import ChannelId, Phase, Pick

log = logging.getLogger(__name__)

_HEAD_BYTES = 16_384
_GRADED = re.compile(r"[+-]?(?:0?[.,]\d+|1[.,]0+|\d(?:[.,]\d+)?e-\d+)", re.ASCII | re.IGNORECASE)
_LEGIBLE = 0.2  # a first motion this sure has odds of 3 to 2
_FIRST_MOTIONS = {
    **dict.fromkeys(("u", "up", "c", "+", "1", "+1", "1.0", "positive"), 1.0),
    **dict.fromkeys(("d", "down", "-", "-1", "-1.0", "negative"), -1.0),
    **dict.fromkeys(("", "?", ".", "0", "0.0", "x", "n", "nan", "none", "unknown", "undecidable"), 0.0),
}


def read_picks(path: Path) -> dict[str, list[Pick]]:
    """By event id, in file order. The id "" holds the picks of no event."""
    return read_pick_file(path).events


def read_pick_file(path: Path) -> PickFile:
    """A table, QuakeML, Nordic, HYPO71 cards or a deck, told apart by content; or a folder of S-files or QuakeML."""
    found = PickFile(path)
    head = _head(path)
    if path.is_dir():
        for each in sorted(each for each in path.rglob("*") if each.is_file()):
            if not _read_catalogue(each, _head(each), found):
                found.note("skipped the files that are neither Nordic nor QuakeML:", each.relative_to(path))
        if not found.events:
            raise InputError(f"{path}: the folder holds no event in a Nordic or QuakeML file")
    elif _read_catalogue(path, head, found):
        pass
    elif hypo71_deck.is_deck(head):
        hypo71_deck.read_deck(found)
    elif hypo71_deck.is_cards(head):
        hypo71_deck.read_phase_cards(found)
    elif hypo71_deck.is_output(head):
        raise InputError(f"{path}: this is HYPO71's output, which holds no phase cards; give its input")
    elif _is_xml(head):
        raise InputError(f"{path}: this XML is not QuakeML, which begins with a quakeml element")
    else:
        _read_table(found)
    found.tell()
    return found


def _head(path: Path) -> list[str]:
    """The first lines, good for their ASCII in any encoding. None of a pipe, which can be read only once."""
    content = read_bytes(path, _HEAD_BYTES) if path.is_file() else b""
    return [line.decode("latin-1") for line in ascii_of(content).splitlines()]


def _is_xml(head: list[str]) -> bool:
    return re.match(r"\s*<[?!\w]", " ".join(head)) is not None


def _read_catalogue(path: Path, head: list[str], found: PickFile) -> bool:
    """False if it is neither Nordic nor QuakeML."""
    if nordic.is_nordic(head):
        nordic.read_nordic(path, found)
    elif _is_xml(head) and root_name(path) == "quakeml":
        quakeml_picks.read_quakeml(path, found)
    else:
        return False
    return True


def _read_table(found: PickFile) -> None:
    table = Table(found.path)
    table.require("station", "phase", "time")
    for row in table:
        # An event whose every row is left out still has its key, so that whoever locates can name it.
        picks = found.events.setdefault(row.text("event_id"), [])
        if (phase := found.phase(row.text("phase"))) is None:
            continue
        if row.text("time"):
            picks.append(_pick(row, _channel(row, found), phase))
        else:
            found.note("left out the picks without a time, on line", row.line)


def _channel(row: Row, found: PickFile) -> ChannelId:
    """PhaseNet writes NET.STA.LOC.CH in one cell, and SeisBench NET.STA.LOC."""
    own_location = location_code(row.text("location"))
    given = ChannelId(row.text("network"), row.required_text("station"), own_location, row.text("channel"))
    network, station, location, channel, beyond = (*given.station.split("."), "", "", "", "")[:5]
    if not station or beyond or given.network not in ("", network):
        return given
    split = ChannelId(network, station, given.location or location_code(location), given.channel or channel)
    found.composites[split] = given
    return split


def first_arrival(row: Row) -> Phase | None:
    """None for any later phase."""
    return phase_named(row.text("phase"))


def pick_weight(row: Row) -> float:
    weight = row.number("weight", 0)
    if weight is not None and weight > 1:
        raise row.error(f"weight is {weight:g}, but must be from 1 (best) to 0 (unused); is it a quality class?")
    return 1.0 if weight is None else weight


def _pick(row: Row, channel: ChannelId, phase: Phase) -> Pick:
    weight = pick_weight(row)
    return Pick(
        channel,
        phase,
        row.time_ns("time"),
        sigma_s=row.number("sigma_s", 0) or None,
        first_motion=first_motion(row),
        weight=weight,
        probability=row.number("probability", 0, 1),
        worker=read_worker(row),
    )


def first_motion(row: Row) -> float:
    """The polarity decides, since that is the cell a person corrects; our own tables add how sure it is."""
    if _GRADED.fullmatch(row.text("polarity")):  # PhaseNet's score
        return row.number("polarity", -1, 1) or 0.0
    sign = row.choice("polarity", _FIRST_MOTIONS, "U, D or empty")
    grade = row.number("first_motion", -1, 1) or 0.0
    return grade if grade * sign > 0 else sign


def polarity(pick: Pick) -> str:
    """U or D; empty where the first motion is too unsure to name."""
    return "U" if pick.first_motion >= _LEGIBLE else "D" if pick.first_motion <= -_LEGIBLE else ""


def name_unknown_stations(picks: Sequence[Pick], path: Path, network: Network, stations_file: str | None) -> None:
    """Warn of the picks that no station can be found for. Raises InputError where that is all of them."""
    lost = [pick.channel for pick in picks if network.find(pick.channel, pick.time_ns) is None]
    if len(lost) < len(picks):
        lost = [channel for channel in lost if not network.is_unplaced(channel)]
    namesakes: defaultdict[str, set[str]] = defaultdict(set)
    for station in network.stations:
        namesakes[station.code].add(station.name)
    # Where a code is known, the message shows what it could have meant.
    hints = {code: f" (there: {' or '.join(sorted(names))})" for code, names in namesakes.items()}
    unknown = [channel.station_name + hints.get(channel.station, "") for channel in lost]
    if unknown:
        names, source = listing(sorted(set(unknown))), stations_file or "the list of stations"
        if len(unknown) == len(picks):
            unclear = any(len(namesakes[channel.station]) > 1 and not channel.network for channel in lost)
            advice = "; a code that several networks have needs its network" * unclear
            raise InputError(f"{path}: none of its stations is in {source}: {names}{advice}")
        count = counted(len(unknown), "pick")
        log.warning("%s: left out %s at stations that are missing or ambiguous in %s: %s", path, count, source, names)
