"""ML from the peaks of Wood-Anderson traces."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from pipeline.records import NS_PER_S, ChannelId
from pipeline.sizes import Magnitude, StationMagnitude
from pipeline.source.cells import Cell, levels_before, peak_of, read_cells
from pipeline.source.magnitude_settings import LocalSettings, MagnitudeSettings
from pipeline.source.observations import Observations
from pipeline.source.passages import (
    CLIPPED,
    GAPPED,
    NO_RESPONSE,
    NOISY,
    OUT_OF_RANGE,
    OVERLAPPED,
    Passage,
    combine,
    passages,
)

MAGNIFICATION = 2080
PRESETS = {
    "iaspei": (1.11, 0.00189, -2.09),  # IASPEI (2013), after Hutton and Boore (1987)
    "eaton": (0.82, 0.00405, 0.955 + math.log10(MAGNIFICATION * 1e-6)),  # Eaton (1992), who reads mm on paper
}
"""The factors of log R and R, and the constant for nm at a gain of 1."""
NOISE_S = 2.5
"""Half a period of the microseism, so that its peak is seen."""
LONG_NOISE_S = 15.0
"""The microseism swells and fades over several periods. So far back, what no other event explains is noise too."""
FEW_STATIONS, MANY_NOISY = 2, 3
"""So few, with this many noisy stations for each, may have passed by chance."""
SITE_RANGE = 0.3
"""How far below an event's ML a station may well read."""
LEAST_SNR = 3.0
"""Peak over peak. The noise can then add 0.12 at most."""
S_OVER_P = 10.0
"""How much an earlier event may yet grow, when only its P has come."""
UNCONFIRMED = "not borne out by the stations that are too near the noise"
VERTICAL = "a vertical, where other stations have horizontals"
UNFILTERED = "sampled too slowly for a Wood-Anderson trace, or at a change of response"


def ml_of(amplitude_nm: float, hypocentral_km: float, settings: LocalSettings) -> float:
    given = settings.log_distance, settings.per_km, settings.constant
    a, b, c = (preset if own is None else own for own, preset in zip(given, PRESETS[settings.preset], strict=True))
    return math.log10(amplitude_nm) + a * math.log10(hypocentral_km) + b * hypocentral_km + c


def local_magnitude(seen: Observations, settings: MagnitudeSettings) -> Magnitude:
    """From the horizontals. Stations that have none count only if no other does, or `vertical_term` is set."""
    level: list[StationMagnitude] = []
    steep: list[StationMagnitude] = []
    ceilings: list[float] = []
    for passage in passages(seen):
        term = passage.term(settings.ml.station_terms)
        if not passage.horizontals:
            term += settings.ml.vertical_term or 0.0
        own = [_reading(seen, passage, each, settings, term) for each in passage.horizontals or passage.verticals]
        (level if passage.horizontals else steep).extend(own)
        drowned_nm = [each.amplitude_nm for each in own if each.reason == NOISY and each.amplitude_nm]
        if drowned_nm and all(each.reason for each in own):
            ceilings.append(ml_of(max(drowned_nm), passage.hypocentral_km, settings.ml) + term)
    if settings.ml.vertical_term is None and not all(each.reason for each in level):
        steep = [replace(each, reason=each.reason or VERTICAL) for each in steep]
    ml = combine("ML", seen, level + steep)
    if _is_borne_out(ml, ceilings):
        return ml
    return combine("ML", seen, [replace(each, reason=each.reason or UNCONFIRMED) for each in ml.stations])


def _is_borne_out(ml: Magnitude, ceilings: Sequence[float]) -> bool:
    """A noisy station still says how large the event can be at most: that is its ceiling."""
    if ml.value is None:
        return True
    lone = ml.count <= FEW_STATIONS and len(ceilings) >= MANY_NOISY * ml.count
    return not lone and sum(each < ml.value - SITE_RANGE for each in ceilings) <= ml.count


def _reading(
    seen: Observations, passage: Passage, channel: ChannelId, settings: MagnitudeSettings, term: float
) -> StationMagnitude:
    summaries, zero_ns, own = seen.summaries[channel], seen.origin.time_ns, passage.own
    in_range = passage.in_range(settings.min_distance_km)
    # Out of range, the least length of a wave train would span many events.
    end_s = own.end_s if in_range else min(own.end_s, 2 * own.s_s)
    known = seen.network.response(channel, zero_ns) is not None
    from_s = min(passage.start_s - NOISE_S, max(passage.start_s - LONG_NOISE_S, (seen.start_ns - zero_ns) / NS_PER_S))
    cells = read_cells(summaries, "wood_anderson", zero_ns, from_s, end_s) if in_range else []
    window = [cell for cell in cells if cell.end_s > passage.start_s]
    window, mixed = _unmixed(window, passage)
    peak = peak_of(window)
    raw = peak_of(read_cells(summaries, "peaks", zero_ns, passage.start_s, window[-1].end_s if window else end_s))
    if not in_range:
        reason = OUT_OF_RANGE
    elif not known:
        reason = NO_RESPONSE
    elif raw and not any(each.wood_anderson for each in summaries):
        reason = UNFILTERED
    else:
        reason = OVERLAPPED if mixed else _objection(window, _noise(cells, passage), passage)
    timed = peak or raw
    return StationMagnitude(
        channel=channel,
        value=ml_of(peak.level, passage.hypocentral_km, settings.ml) + term if peak and not reason else None,
        reason=reason,
        time_ns=zero_ns + round(timed.middle_s * NS_PER_S) if timed else None,
        amplitude_nm=peak.level if peak else None,
        amplitude_counts=raw.level if raw else None,
    )


def _noise(cells: Sequence[Cell], passage: Passage) -> list[float]:
    """The levels just before P, and earlier ones from before any other event that may still ring."""
    recent_s = passage.start_s - NOISE_S
    recent = levels_before([cell for cell in cells if cell.end_s > recent_s], passage.start_s)
    ringing = [each.p_s for each in passage.others if each.ringing_s > cells[0].start_s]
    calm_s = min([recent_s, *ringing])
    return recent and recent + [cell.level for cell in cells if cell.end_s <= calm_s and cell.level > 0]


def _unmixed(window: list[Cell], passage: Passage) -> tuple[list[Cell], bool]:
    """The window, cut where a later event takes over the peak; and whether that leaves too little of it."""
    peak = peak_of(window)
    if peak is None:
        return window, False
    # One that began within the window's first cell is not seen in the noise, so it counts as later.
    next_s = min((each.p_s for each in passage.others if each.p_s >= window[0].start_s), default=math.inf)
    if peak.end_s <= next_s and (next_s >= passage.own.s_s or next_s > window[-1].end_s):
        return window, False
    if next_s < passage.own.strongest_s:
        return window, True
    return [cell for cell in window if cell.end_s <= next_s], False


def _objection(window: list[Cell], noise: list[float], passage: Passage) -> str:
    if any(cell.clipped for cell in window):
        return CLIPPED
    if not window or not noise or any(math.isnan(cell.level) for cell in window):
        return GAPPED
    ratio = max(cell.level for cell in window) / max(noise)
    earlier = [each for each in passage.others if each.p_s < window[0].start_s]
    growing = any(each.strongest_s > window[0].start_s for each in earlier)
    if ratio >= LEAST_SNR * (S_OVER_P if growing else 1):
        return ""
    return OVERLAPPED if any(each.ringing_s > passage.start_s for each in earlier) else NOISY
