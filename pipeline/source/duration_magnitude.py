"""Md from how long the coda lasts."""

import math
from collections.abc import Sequence
from statistics import linear_regression, median

from pipeline.measuring.levels import CELL_SAMPLES, middle_level
from pipeline.records import NS_PER_S, ChannelId, Summary
from pipeline.sizes import Magnitude, StationMagnitude
from pipeline.source.cells import Cell, levels_before, peak_of, read_cells
from pipeline.source.magnitude_settings import DurationSettings, MagnitudeSettings
from pipeline.source.observations import Observations
from pipeline.source.passages import (
    GAPPED,
    NOISY,
    OUT_OF_RANGE,
    OVERLAPPED,
    Passage,
    combine,
    passages,
)

END_OVER_NOISE = 2.0
"""The coda ends where its envelope falls to this many times the noise."""
LEAST_PEAK = 2.0
"""Times the level of the end."""
NOISE_CELLS, SMOOTHING_CELLS = 12, 5
RAISED = 1.5
"""Noise this many times the quietest around is another event's coda, or a disturbance that may not last."""
RENEWAL = 3.0
"""A coda that rises by this factor holds an event that was not catalogued."""
SHORTEST_S = 1.0
"""The formula was made for tens of seconds, and means nothing below this."""
FIT_CELLS, FIT_LAPSE_RATIO, FIT_FALL = 8, 1.3, 2.0
"""The least that a fit needs: cells, last over first lapse time, and fall of the envelope."""
FIT_REACH_BACK = 2.5
"""The greatest such ratio: the latest part of a coda says most about its end."""
MOST_REACH, MOST_DISAGREEMENT = 3.0, 1.4
"""A fitted end over the last lapse time seen, and the ratio of the two laws' ends: 0.3 of a magnitude."""
MOST_FALL = 10.0
"""How far the envelope may have still to fall. Real codas flatten, so a fit from higher up ends too soon."""
FIRST_LOOK_CELLS = 96
"""Most codas are short, so the summaries are read a stretch at a time."""

SHORT = "too short a coda for the scale"
CUT = "too little of the coda before {}"
_GAP, _NEXT, _SPAN = "a gap", "the next event", "the end of the data"


def md_of(duration_s: float, epicentral_km: float, settings: DurationSettings) -> float:
    """Lee, Bennett and Meagher (1972)."""
    return settings.constant + settings.log_duration * math.log10(duration_s) + settings.per_km * epicentral_km


def duration_magnitude(seen: Observations, settings: MagnitudeSettings) -> Magnitude:
    """From each station's verticals, or from its horizontals where it has no live vertical."""
    readings = []
    for passage in passages(seen):
        live = [each for each in passage.verticals if any(part.envelope for part in seen.summaries[each])]
        readings += [_reading(seen, passage, each, settings) for each in live or passage.horizontals]
    return combine("Md", seen, readings)


def _reading(seen: Observations, passage: Passage, channel: ChannelId, settings: MagnitudeSettings) -> StationMagnitude:
    p_ns = seen.origin.time_ns + round(passage.own.p_s * NS_PER_S)
    in_range = passage.in_range(settings.min_distance_km)
    end_s, fitted, reason = _end(seen, passage, seen.summaries[channel]) if in_range else (0.0, False, OUT_OF_RANGE)
    if reason:
        return StationMagnitude(channel=channel, reason=reason, time_ns=p_ns)
    duration_s = end_s - passage.own.p_s
    if duration_s < SHORTEST_S:
        return StationMagnitude(channel=channel, reason=SHORT, time_ns=p_ns)
    value = md_of(duration_s, passage.epicentral_km, settings.md) + passage.term(settings.md.station_terms)
    return StationMagnitude(channel=channel, value=value, time_ns=p_ns, duration_s=duration_s, fitted=fitted)


def _end(seen: Observations, passage: Passage, summaries: Sequence[Summary]) -> tuple[float, bool, str]:
    """The lapse time at which the coda ends, whether that was fitted, and the reason if there is none."""
    zero_ns, own, start_s = seen.origin.time_ns, passage.own, passage.start_s
    cell_s = CELL_SAMPLES / (summaries[0].rate_hz or math.inf)
    before = levels_before(read_cells(summaries, "envelope", zero_ns, start_s - NOISE_CELLS * cell_s, start_s), start_s)
    usual = [level for each in summaries if (level := middle_level(each.envelope, NOISE_CELLS))]
    if not before and not usual:
        return 0.0, False, GAPPED
    noise = median(before) if before else min(usual)
    quiet = min([noise, *usual])
    raised = noise > RAISED * quiet
    target, floor = END_OVER_NOISE * (quiet if raised else noise), END_OVER_NOISE * noise
    next_s = min((each.p_s for each in passage.others if each.p_s > start_s), default=math.inf)
    if next_s < own.end_s or any(each.p_s <= start_s < each.strongest_s for each in passage.others):
        return 0.0, False, OVERLAPPED

    last_s = (min(seen.end_ns, summaries[-1].end_ns) - zero_ns) / NS_PER_S
    limit_s, look_s = min(next_s, last_s), own.end_s + FIRST_LOOK_CELLS * cell_s
    while True:
        cells = read_cells(summaries, "envelope", zero_ns, start_s, min(limit_s, look_s))
        cells = [cell for cell in cells if cell.end_s <= limit_s]
        train = [cell for cell in cells if cell.start_s < own.end_s]
        peak = peak_of(train)
        broken = [cell.end_s for cell in train if math.isnan(cell.level)]
        if peak is None or peak.level < LEAST_PEAK * floor:
            return 0.0, False, GAPPED if broken or not peak else OVERLAPPED if raised else NOISY
        from_s = max(own.s_s, peak.start_s, *broken)
        coda, stop = _follow([cell for cell in cells if cell.end_s > from_s], floor, own.end_s)
        if stop is not None or look_s >= limit_s:
            break
        look_s *= 2
    if stop == "" and not coda and broken:
        return 0.0, False, GAPPED  # it may have ended within the break
    if stop == "" and not raised:
        return coda[-1].end_s if coda else from_s, False, ""
    clipped_s = max((cell.end_s for cell in coda if cell.clipped), default=0.0)
    end_s = _extrapolate([cell for cell in coda if cell.start_s >= max(own.end_s, clipped_s)], target)
    if end_s is None:
        return 0.0, False, OVERLAPPED if stop == "" else CUT.format(stop or (_NEXT if next_s < last_s else _SPAN))
    ringing = any(each.p_s < start_s < each.ringing_s for each in passage.others)
    if (raised or ringing) and (stop == _NEXT or end_s > next_s):
        return 0.0, False, OVERLAPPED  # between two events, neither the coda's end nor the noise is seen
    return end_s, True, ""


def _follow(cells: list[Cell], floor: float, decaying_s: float) -> tuple[list[Cell], str | None]:
    """The cells of the coda, and what stopped it: nothing if it faded, None if the cells ran out."""
    levels, lowest, half = [cell.level for cell in cells], math.inf, SMOOTHING_CELLS // 2
    unbroken = next((index for index, level in enumerate(levels) if math.isnan(level)), len(levels))
    for index in range(unbroken - half):
        around = sorted(levels[max(0, index - half) : index + half + 1])
        smooth = around[len(around) // 2]
        if smooth < floor and levels[index] < floor:
            return cells[:index], ""
        if cells[index].start_s >= decaying_s:
            if smooth > RENEWAL * lowest:
                return cells[: max(0, index - half)], _NEXT
            lowest = min(lowest, smooth)
    return cells[:unbroken], _GAP if unbroken < len(cells) else None


def _extrapolate(cells: list[Cell], target: float) -> float | None:
    """Between a power law (Johnson 1979), which tends to end late, and exp(−bt)/t (Aki and Chouet 1975)."""
    late = [cell for cell in cells if FIT_REACH_BACK * cell.middle_s >= cells[-1].middle_s]
    cells = cells[-max(len(late), FIT_CELLS) :]
    if len(cells) < FIT_CELLS or not 0 < FIT_LAPSE_RATIO * cells[0].middle_s <= cells[-1].middle_s:
        return None
    times_s = [cell.middle_s for cell in cells]
    log_times, logs = list(map(math.log, times_s)), [math.log(cell.level / target) for cell in cells]
    power, height = linear_regression(log_times, logs)
    if -power * (log_times[-1] - log_times[0]) < math.log(FIT_FALL):
        return None
    if height + power * log_times[-1] > math.log(MOST_FALL):
        return None
    late_s = math.exp(min(-height / power, log_times[-1] + math.log(MOST_REACH * MOST_DISAGREEMENT)))
    slope, level = linear_regression(times_s, [one + other for one, other in zip(logs, log_times, strict=True)])
    if slope >= 0:
        return None
    early_s = times_s[-1]
    for _ in range(6):  # Newton's method on the log of the time, which keeps it positive
        early_s *= math.exp(min(1.0, (level + slope * early_s - math.log(early_s)) / (1 - slope * early_s)))
    end_s = math.sqrt(early_s * late_s)
    agree = max(late_s / early_s, early_s / late_s) <= MOST_DISAGREEMENT
    return max(end_s, times_s[-1]) if agree and end_s <= MOST_REACH * times_s[-1] else None
