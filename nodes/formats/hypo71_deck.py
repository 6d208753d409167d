"""HYPO71 input: phase cards, alone or in a whole deck (Lee and Lahr 1975, USGS Open-File Report 75-311)."""

import re
from collections.abc import Iterator, Sequence
from itertools import dropwhile, takewhile

from msgspec.structs import replace

from nodes.formats.cards import MOTIONS, Card, class_weight, read_cards
from nodes.formats.model import VP_KM_S
from nodes.formats.pick_file import Deck, PickFile
from nodes.formats.sites import Site
from pipeline.earth.model import Layer, VelocityModel
from pipeline.errors import InputError
from pipeline.records import NS_PER_S, ChannelId, Phase, Pick

MOST_STATIONS, MOST_LAYERS = 10_000, 1000
_PHASE_CARD = re.compile(r"[^,;\t]{7}[ \d][^,;\t](?:[ \d]\d){5}[ \d.-]{5}", re.ASCII)
_STATION_CARD = re.compile(
    r"[^,;\t]{5,6}[ \d]\d[ -]?[ \d.]{5}[NS ][ \d]{2}\d[ -]?[ \d.]{5}[EW ]", re.ASCII | re.IGNORECASE
)
_PREAMBLE = ("HEAD", "RESE", "#")
_RESET = re.compile(r"RESET +TEST *\(", re.IGNORECASE)
_PRINTED = re.compile(r" *(?:DATE {2,}ORIGIN {2,}LAT [NS] |L {2,}STN {2,}LAT )")
_NEW_SETUP = ("***", "$$$", "¢¢¢")
_MOST_VP_VS = 20.0  # of loose, wet soil
_WITH_S = (1, 6)  # of the instruction card's column 18
_FIXED_DEPTH, _FIXED_PLACE = 1, 9  # of its column 19
_UNUSED = "not used:"


def is_deck(lines: Sequence[str]) -> bool:
    """By a RESET card, or by the selection card and the station card after it."""
    selection, station, *_ = *dropwhile(_is_preamble, lines), "", ""
    starts = selection.strip() in ("", "1") and _STATION_CARD.match(station.ljust(80))
    return bool(starts and not _PHASE_CARD.match(station.ljust(80))) or any(map(_RESET.match, lines[:30]))


def is_cards(lines: Sequence[str]) -> bool:
    return bool(_PHASE_CARD.match(next(filter(str.strip, lines), "").ljust(80)))


def is_output(lines: Sequence[str]) -> bool:
    return any(map(_PRINTED.match, lines[:30]))


def read_phase_cards(found: PickFile) -> None:
    _read_events(read_cards(found.path, found), found, set(), None)


def read_deck(found: PickFile) -> None:
    cards = read_cards(found.path, found)

    def following(what: str) -> Card:
        if (card := next(cards, None)) is None:
            raise InputError(f"{found.path}: the HYPO71 deck ends before its {what}; a blank card must end each list")
        return card

    while _is_preamble((selection := following("stations")).line):
        if _RESET.match(selection.line):
            found.note(_UNUSED, selection.line[:30].strip())
    if selection.line.strip() not in ("", "1"):
        raise selection.error("the selection card, blank or 1, must come between the RESET cards and the stations")
    sites, delays_s, muted = _read_stations(cards, found, variable_layer=bool(selection.line))
    layers = _read_layers(cards)
    control = following("control card")
    if not sites or not layers:
        raise control.error(f"the HYPO71 deck has no {'layers' if sites else 'stations'} before its control card")
    near_km, far_km = control.number("XNEAR", 6, 10), control.number("XFAR", 11, 15)
    vp_vs = control.number("Vp/Vs", 16, 20, 2)
    if not 1 < vp_vs <= _MOST_VP_VS:
        raise control.error(f"Vp/Vs in columns 16-20 of the control card is {vp_vs:g}, but must be above 1, as 1.73 is")
    if not 0 <= near_km <= far_km:
        raise control.error(f"XNEAR is {near_km:g} and XFAR {far_km:g}, but the second cannot be the smaller")
    # HYPO71PC has a switch of its own in column 1.
    trial_km = control.number("the trial depth", 1 if control.text(2) else 2, 5)
    found.note(_UNUSED, "the control card's trial hypocentre and its choices of output")
    if control.text(58) not in ("", "0"):
        found.note(_UNUSED, "weighting by azimuth")
    for _ in range(2 * control.whole("the number of response curves", 46, 50, 9)):
        following("phase cards")
        found.note(_UNUSED, "response curves")
    model = VelocityModel(tuple(Layer(top_km, vp, vp / vp_vs) for top_km, vp in layers))
    found.deck = Deck(sites, delays_s, model, vp_vs, (near_km, far_km) if far_km else None)
    _read_events(cards, found, muted, trial_km)


def _is_preamble(line: str) -> bool:
    return line.upper().startswith(_PREAMBLE)


def _read_stations(
    cards: Iterator[Card], found: PickFile, variable_layer: bool
) -> tuple[tuple[Site, ...], dict[str, float], set[str]]:
    """With their delays, and the codes of those that a star gives no weight."""
    # The first column of each field.
    name, star, north, east, height, delay = (1, 5, 6, 15, 25, 35) if variable_layer else (3, 2, 7, 15, 24, 28)
    gap = int(variable_layer)  # between degrees and minutes
    if variable_layer:
        found.note(_UNUSED, "the variable first layer (each station's first delay is added to its times instead)")
    listed: list[Card] = []
    for card in takewhile(lambda each: each.text(name, name + 3), cards):
        if len(listed) == MOST_STATIONS:
            raise card.error(f"the deck has more stations than the limit of {MOST_STATIONS}")
        listed.append(card)
    latitudes = _degrees(listed, found, "latitude", north, north + 1, gap)
    longitudes = _degrees(listed, found, "longitude", east, east + 2, gap)
    sites: dict[str, Site] = {}
    delays_s, muted = {}, set()
    for card, latitude, longitude in zip(listed, latitudes, longitudes, strict=True):
        code = card.text(name, name + 3)
        if code in sites:
            card.note("left out the later cards of a station, as HYPO71 does")
            continue
        position = latitude, longitude, card.number("the elevation", height, height + 3)
        sites[code] = Site(network="", code=code, where=f"the card of {code}", position=position)
        delays_s[code] = card.number("the delay", delay, delay + 5, 2)
        if card.text(star) == "*":
            muted.add(code)
        if card.text(delay + 6, 80).strip("0. "):
            found.note(_UNUSED, "what follows the delay on station cards")
    return tuple(sites.values()), delays_s, muted


def _degrees(cards: list[Card], found: PickFile, name: str, first: int, last: int, gap: int) -> list[float]:
    """HYPO71 takes a network to lie in one hemisphere, so a card that names none has that of the others."""
    default, other, most = ("N", "S", 90) if name == "latitude" else ("W", "E", 180)
    column = last + gap + 6
    letters = [card.text(column).upper() for card in cards]
    stated = set(letters) - {""}
    blank = other if stated == {other} else default
    if "" in letters and len(stated) != 1:
        found.note("station cards that name no hemisphere are taken, as in HYPO71, to be", default)
    values = []
    for card, letter in zip(cards, letters, strict=True):
        minutes = card.number(f"the minutes of {name}", column - 5, column - 1, 2)
        degrees = card.whole(f"the {name}", first, last, most) + minutes / 60
        if letter not in ("", default, other) or not 0 <= minutes <= 60 or degrees > most:
            wanted = f"degrees, minutes and {default} or {other}"
            raise card.error(f"the {name} in columns {first}-{column} is {card.text(first, column)!r}, not {wanted}")
        values.append(-degrees if (letter or blank) in "SW" else degrees)
    return values


def _read_layers(cards: Iterator[Card]) -> list[tuple[float, float]]:
    layers: list[tuple[float, float]] = []
    for card in cards:
        vp, top_km = card.number("the velocity", 1, 7, 3), card.number("the depth", 8, 14, 3)
        if not vp:
            break
        if not VP_KM_S[0] <= vp <= VP_KM_S[1]:
            raise card.error(f"the velocity is {vp:g}, but rock has {VP_KM_S[0]:g} to {VP_KM_S[1]:g} km/s")
        if layers and top_km <= layers[-1][0]:
            raise card.error(f"the depth is {top_km:g} after {layers[-1][0]:g}; layers go down, with depth positive")
        if len(layers) == MOST_LAYERS:
            raise card.error(f"the deck has more layers than the limit of {MOST_LAYERS}")
        if card.text(15, 72):
            card.note("left out what follows a layer's velocity and depth")
        layers.append((top_km, vp))
    return layers


def _read_events(cards: Iterator[Card], found: PickFile, muted: set[str], trial_km: float | None) -> None:
    """Events are numbered from 1. `trial_km` is None outside a deck."""
    picks: list[Pick] | None = None
    for card in cards:
        code = card.text(1, 4)
        if code in _NEW_SETUP:
            if any(each.line for each in cards):
                raise card.error("other stations, layers or controls begin here; make each part a deck of its own")
        elif code and card.text(63, 65) == "CAL":
            found.note(_UNUSED, "calibration cards")
        elif code:
            picks = [] if picks is None else picks
            picks += [replace(each, weight=0.0) if code in muted else each for each in _picks(card, found)]
        elif card.text(10, 17):
            raise card.error("a phase card needs a station in columns 1-4")
        else:
            if picks is not None:
                _end_event(card, picks, found, trial_km)
            elif card.line:
                card.note("left out the instruction cards that follow no phase card")
            if card.text(19) == str(_FIXED_PLACE):
                next(cards, None)
                card.note("left out the given hypocentre that follows the instruction card")
            picks = None
    if picks is not None:
        found.add_event(str(len(found.events) + 1), picks)


def _end_event(card: Card, picks: list[Pick], found: PickFile, trial_km: float | None) -> None:
    name = str(len(found.events) + 1)
    # Outside a deck, an empty line only parts the events.
    instructs = trial_km is not None or card.text(18)
    if instructs and card.whole("the use of S", 18, 18, 9) not in _WITH_S and any(p.phase == "S" for p in picks):
        card.note("S has no weight where the instruction card lacks a 1 in column 18")
        picks = [replace(pick, weight=0.0) if pick.phase == "S" else pick for pick in picks]
    if card.whole("the use of depth", 19, 19, 9) == _FIXED_DEPTH:
        depth_km = card.number("the depth", 20, 24, 2) if card.text(20, 24) else trial_km
        if depth_km is None:
            card.note("depth is free where the instruction card fixes it and gives none")
        else:
            found.fixed_depths_km[name] = depth_km
    elif card.text(20, 24):
        found.note(_UNUSED, "trial depths of events")
    found.add_event(name, picks)


def _picks(card: Card, found: PickFile) -> Iterator[Pick]:
    card.refuse_tabs()
    day_ns = card.day_ns(*(card.whole("the date", at, at + 1, 99) for at in (10, 12, 14)))
    minutes = 60 * card.whole("the hour", 16, 17, 47) + card.whole("the minute", 18, 19, 99)
    start_ns = day_ns + 60 * minutes * NS_PER_S + round(card.number("the time correction", 66, 70, 2) * NS_PER_S)
    p_class = card.whole("the P weight", 8, 8, 9)
    if p_class > 4:
        card.note("picks that are good for S-P alone have no weight")
    if card.text(44, 47).strip("0.") or card.text(71, 75).strip("0."):
        found.note(_UNUSED, "amplitudes and durations")

    def pick(phase: Phase, seconds: float, code: int, motion: float = 0.0) -> Pick:
        time_ns, weight = start_ns + round(seconds * NS_PER_S), 0.0 if p_class > 4 else class_weight(code)
        return Pick(ChannelId("", card.text(1, 4)), phase, time_ns, first_motion=motion, weight=weight)

    # Some programs let a field with a point spill into the free column beside it.
    p_s = card.number("the P time", 20, 25 if "." in card.text(20, 24) and card.text(25).isdigit() else 24, 2)
    s_s = card.number("the S time", 31 if card.text(31).isdigit() else 32, 36, 2)
    has_p = card.text(20, 24) and (p_s or p_class < 4)  # 0 with no weight stands for none
    if has_p and card.text(6).upper() == "S":
        yield pick("S", p_s, p_class)
    elif has_p:
        yield pick("P", p_s, p_class, MOTIONS.get(card.text(7).upper(), 0.0))
    elif p_class < 4 and card.text(5, 7):
        card.note("left out the picks without a time")
    if card.text(32, 36) and (s_s or card.text(37, 39)):
        if has_p and p_class < 4 and s_s <= p_s:
            card.note("left out each S that is not after its P (seconds must run on past 60)")
        else:
            yield pick("S", s_s, card.whole("the S weight", 40, 40, 9))
