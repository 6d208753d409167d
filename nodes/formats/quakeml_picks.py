"""The picks of a QuakeML file, read an event at a time."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse

from msgspec.structs import replace

from nodes.formats.pick_file import PickFile
from nodes.formats.times import parse_time_ns
from nodes.formats.xml import open_xml
from pipeline.codes import location_code
from pipeline.errors import InputError
from pipeline.records import ChannelId, Pick

MOST_ELEMENTS = 2_000_000  # of one event, which is held whole: some 50,000 picks with their arrivals
_OUR_EVENT = "smi:local/asp/event/"
_MOTIONS = {"positive": 1.0, "negative": -1.0}
_EVENT_LEVEL = 2  # below quakeml and eventParameters


def read_quakeml(path: Path, found: PickFile) -> None:
    parents: list[Element] = []
    held = 0
    try:
        with open_xml(path) as file:
            for action, element in iterparse(file, ("start", "end")):
                if action == "start":
                    element.tag = element.tag.rpartition("}")[2] if "quakeml.org" in element.tag else element.tag
                    parents.append(element)
                    if (held := held + 1) > MOST_ELEMENTS:
                        raise InputError(f"{path}: an event has more XML elements than the limit of {MOST_ELEMENTS}")
                    continue
                parents.pop()
                if len(parents) == _EVENT_LEVEL:
                    if element.tag == "event":
                        _read_event(path, element, found)
                    elif element.tag == "pick" and (pick := _pick(path, element, None, found)):
                        found.events.setdefault("", []).append(pick)
                if 0 < len(parents) <= _EVENT_LEVEL:
                    parents[-1].remove(element)
                    held = 0
    except (ParseError, LookupError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: not valid XML: {error}") from None


def _read_event(path: Path, event: Element, found: PickFile) -> None:
    name = event.get("publicID", "").strip() or str(len(found.events) + 1)
    if name.startswith(_OUR_EVENT):  # the description has an id that a resource id cannot hold
        name = event.findtext("description/text") or name.removeprefix(_OUR_EVENT) or name
    if _text(event, "type") == "not existing":
        found.note("left out the events of type 'not existing':", name)
        return
    origins, preferred = event.findall("origin"), _text(event, "preferredOriginID")
    origins.sort(key=lambda each: (each.find("arrival") is not None, each.get("publicID") == preferred))
    arrivals = {_text(each, "pickID"): each for origin in origins[-1:] for each in origin.iterfind("arrival")}
    read: list[tuple[Pick, float | None]] = []
    for element in event.iterfind("pick"):
        arrival = arrivals.pop(element.get("publicID", "").strip(), None)
        if pick := _pick(path, element, arrival, found):
            weight = None if arrival is None else _number(path, arrival, "timeWeight")
            read.append((pick, 1.0 if weight is None and arrival is not None else weight))
    if arrivals:
        found.note("left out the arrivals whose picks are not in their event:", name)
    heaviest = max([1.0, *(weight or 0.0 for _, weight in read)])  # the standard sets no scale
    chosen = {(pick.channel.station_name, pick.phase) for pick, weight in read if weight is not None}
    picks = []
    for pick, weight in read:
        if weight is None and (pick.channel.station_name, pick.phase) in chosen:
            found.note("picks have no weight where the origin uses another of that station and phase, in", name)
            weight = 0.0
        # A locator's weight follows from the uncertainty, which must not count twice.
        whole = weight is None or (weight > 0 and pick.sigma_s)
        picks.append(pick if whole else replace(pick, weight=(weight or 0.0) / heaviest))
    found.add_event(name, picks)


def _pick(path: Path, element: Element, arrival: Element | None, found: PickFile) -> Pick | None:
    name, stream, time = element.get("publicID", "(no id)"), element.find("waveformID"), _text(element, "time/value")
    if _text(element, "evaluationStatus") == "rejected":
        found.note("left out the rejected picks:", name)
        return None
    phase = found.phase(("" if arrival is None else _text(arrival, "phase")) or _text(element, "phaseHint"))
    if phase is None:
        return None
    codes = [
        "" if stream is None else stream.get(f"{part}Code", "").strip()
        for part in ("network", "station", "location", "channel")
    ]
    if not time or not codes[1]:
        found.note("left out the picks without a time or a station:", name)
        return None
    try:
        time_ns = parse_time_ns(time)
    except ValueError:
        raise InputError(f"{path}, pick {name}: {time[:60]!r} is not a time like 2024-05-17T08:30:12.345Z") from None
    sides = [side for each in ("lower", "upper") if (side := _number(path, element, f"time/{each}Uncertainty"))]
    sigma_s = _number(path, element, "time/uncertainty") or (sum(sides) / len(sides) if sides else None)
    channel = ChannelId(codes[0], codes[1], location_code(codes[2]), codes[3])
    return Pick(channel, phase, time_ns, sigma_s, _MOTIONS.get(_text(element, "polarity").lower(), 0.0))


def _text(element: Element, where: str) -> str:
    return element.findtext(where, "").strip()


def _number(path: Path, element: Element, where: str) -> float | None:
    text = _text(element, where)
    try:
        value = float(text or "nan")
    except ValueError:
        value = -1.0
    if value < 0 or value == math.inf:
        place = f"{element.tag} {element.get('publicID', '(no id)')}"
        raise InputError(f"{path}, {place}: {where} is {text[:60]!r}, but must be a number, at least 0")
    return None if math.isnan(value) else value
