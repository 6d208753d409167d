"""Ω0·exp(-πf t*)/(1 + (f/fc)ⁿ), fitted to all the stations of one event and phase at once.

At one station a higher corner and a larger t* look alike. So the stations share the corner, and their t* are drawn
towards one Q. For a given corner the rest is linear, so every corner of a grid is solved exactly.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from msgspec import Struct

from pipeline.compiled import compiled
from pipeline.records import Floats
from pipeline.source.brune import shape_integral

GRID_STEP, GRID_BEYOND = 0.04, 0.7
"""Decades between trial corners, and past either end of the band."""
BIN_ERROR = 0.12
"""Of a bin's log10, at least; neighbouring bins are not independent, so this is more than their scatter."""
Q_SCATTER, LEAST_BEND = 0.4, 0.1
"""Paths differ in t* by this share, and sites by what costs so many decades at the top of the band."""
INTERVAL = 4.0
"""The rise of chi-square that bounds a corner at 95%."""
EDGE_MARGIN = 1.25
"""A corner shows only where the band goes on beyond it by this factor."""
FALLOFFS = np.arange(1.0, 5.01, 0.1)
"""The range of McEvilly and Majer (1981)."""
_DECAY = math.pi * math.log10(math.e)

Bound = Literal["", "above", "below", "anywhere"]


class Curve(Struct, frozen=True):
    """The usable part of a displacement spectrum."""

    frequencies_hz: Floats
    log_m_s: Floats
    weights: Floats
    travel_s: float


class Corner(Struct, frozen=True):
    hz: float
    log10_error: float
    bound: Bound

    @property
    def hides_plateau(self) -> bool:
        return self.bound in ("below", "anywhere")


class StationFit(Struct, frozen=True):
    log_plateau: float
    log10_error: float
    t_star_s: float
    """These three go with the shared corner, as do the fall-off and the excess."""
    falloff: float
    excess: float
    """Observed energy over the model's, the band being extended by the model."""
    corner: Corner
    """Its own."""


class Fit(Struct, frozen=True):
    corner: Corner
    model_hz: float
    """The corner of the fitted model, which is not the bound where there is one."""
    shared_error: float
    """Of all log plateaus together, from the uncertain corner."""
    stations: list[StationFit]


def log_shape(frequencies_hz: Floats, corner_hz: float | Floats, falloff: float, t_star_s: float | Floats) -> Floats:
    return np.asarray(-np.log10(1 + (frequencies_hz / corner_hz) ** falloff) - _DECAY * t_star_s * frequencies_hz)


class _Lines:
    """Weighted straight lines against frequency, for each trial of the source's shape and each station.

    Stations mostly have the same frequencies, so they are laid on one axis, with no weight where they have no bin.
    """

    def __init__(self, curves: Sequence[Curve]) -> None:
        self.sizes = np.array([len(each.weights) for each in curves])
        self.travel_s = np.array([each.travel_s for each in curves])
        hz, ends = np.concatenate([each.frequencies_hz for each in curves]), self.sizes.cumsum()
        starts, self.hz = ends - self.sizes, np.array(sorted(set(hz.tolist())))
        self.lows, self.highs = np.minimum.reduceat(hz, starts), np.maximum.reduceat(hz, starts)
        self.widths = np.abs(np.log(hz[starts] / hz[starts + 1]))
        self.logs, self.weights = np.zeros((2, len(curves), len(self.hz)))
        places = np.arange(len(curves)).repeat(self.sizes), self.hz.searchsorted(hz)
        self.logs[places] = np.concatenate([each.log_m_s for each in curves])
        self.weights[places] = np.concatenate([each.weights for each in curves]) / BIN_ERROR**2
        self.total = self.weights.sum(axis=1)
        self.centre = _DECAY * (self.weights @ self.hz) / self.total
        lever = self.centre[:, None] - _DECAY * self.hz
        self.precision = (self.weights * lever**2).sum(axis=1)
        self._mean = (self.weights * self.logs).sum(axis=1) / self.total
        rest = self.logs - self._mean[:, None]
        self._by_lever, self._by_rest = self.weights * lever, self.weights * rest
        self._tilt, self._squares = (self._by_lever * rest).sum(axis=1), (self._by_rest * rest).sum(axis=1)

    def solve(self, ratios: Floats) -> tuple[Floats, Floats, Floats]:
        """Mean level, t* and chi-square by trial and station, given (f/fc)ⁿ by trial and frequency."""
        falls = np.log10(1 + ratios)
        mean = falls @ self.weights.T / self.total
        t_star = (self._tilt + falls @ self._by_lever.T) / self.precision
        squares = self._squares + 2 * falls @ self._by_rest.T + falls**2 @ self.weights.T - self.total * mean**2
        return self._mean + mean, t_star, squares - self.precision * t_star**2

    def drawn(self, free: Floats, per_q: Floats | float, scatter: Floats) -> tuple[Floats, Floats]:
        """t* drawn towards that of a 1/Q and kept from going negative, and the chi-square that this costs."""
        return _drawn(self.precision, self.travel_s, free, np.full(len(free), per_q), scatter)


@compiled
def _drawn(precision: Floats, travel_s: Floats, free: Floats, per_q: Floats, scatter: Floats) -> tuple[Floats, Floats]:
    t_star, cost = np.empty(free.shape), np.empty(free.shape)
    for trial in range(len(free)):
        for i in range(free.shape[1]):
            pull, due = 1 / scatter[i] ** 2, per_q[trial] * travel_s[i]
            own = t_star[trial, i] = max(0.0, (precision[i] * free[trial, i] + pull * due) / (precision[i] + pull))
            cost[trial, i] = precision[i] * (own - free[trial, i]) ** 2 + pull * (own - due) ** 2
    return t_star, cost


def fit_curves(curves: Sequence[Curve], falloff: float, q: float | None) -> Fit:
    lines = _Lines(curves)
    lows, highs, travel_s = lines.lows, lines.highs, lines.travel_s
    grid = np.arange(math.log10(lows.min()) - GRID_BEYOND, math.log10(highs.max()) + GRID_BEYOND, GRID_STEP)
    mean, free, misfit = lines.solve(lines.hz**falloff * 10 ** (-falloff * grid[:, None]))
    # A station that no trial fits, such as one with a resonance, has that much less say.
    say = 1 / np.maximum(1, misfit.min(axis=0) / np.maximum(1, lines.sizes - 3))
    if q:
        per_q, scatter = np.full(len(grid), 1 / q), 1e-6 / highs
    else:
        scatter = LEAST_BEND / (_DECAY * highs)
        for _ in range(2):  # the scatter follows from the first answer, and is then the same for every trial
            trust = say * travel_s / (1 / lines.precision + scatter**2)
            per_q = np.maximum(0, free @ trust / (trust @ travel_s))
            best = ((misfit + lines.drawn(free, per_q, scatter)[1]) @ say).argmin()
            scatter = np.hypot(LEAST_BEND / (_DECAY * highs), Q_SCATTER * (per_q[best] * travel_s))
    t_star, cost = lines.drawn(free, per_q, scatter)
    plateaus, total = mean + t_star * lines.centre, (misfit + cost) @ say
    best = int(total.argmin())
    corner = _corners(grid, total[:, None], _quartile(lows), -_quartile(-highs))[0]
    model_hz = float(10 ** grid[best]) if corner.bound else corner.hz
    odds = np.exp((total[best] - total) / 2)
    odds /= odds.sum()
    levels = odds @ plateaus
    shared_error = math.sqrt((odds * (plateaus - levels).mean(axis=1) ** 2).sum())
    errors = np.sqrt((1 / lines.total + lines.centre**2 / (lines.precision + scatter**-2)) / say + shared_error**2)
    t_stars = odds @ t_star

    own = _corners(grid, (misfit + lines.drawn(free, per_q[best], scatter)[1]) * say, lows, highs)
    _, free, misfit = lines.solve((lines.hz / model_hz) ** FALLOFFS[:, None])
    falloffs = FALLOFFS[(misfit + lines.drawn(free, per_q[best], scatter)[1]).argmin(axis=0)]
    excess = _excess(lines, levels, t_stars, model_hz, falloff)
    columns = (each.tolist() for each in (levels, errors, t_stars, falloffs.round(1), excess))
    return Fit(corner, model_hz, shared_error, [StationFit(*row) for row in zip(*columns, own, strict=True)])


def log_plateaus(curves: Sequence[Curve], corner_hz: float, falloff: float, t_stars_s: Sequence[float]) -> list[float]:
    """The level of each curve, where the rest of its model is known."""
    sizes = np.array([len(each.weights) for each in curves])
    hz, logs, weights = map(
        np.concatenate, zip(*((c.frequencies_hz, c.log_m_s, c.weights) for c in curves), strict=True)
    )
    levels, starts = logs - log_shape(hz, corner_hz, falloff, np.repeat(t_stars_s, sizes)), sizes.cumsum() - sizes
    return list((np.add.reduceat(levels * weights, starts) / np.add.reduceat(weights, starts)).tolist())


def _quartile(values: Floats) -> Floats:
    """The lower one: a band counts as the event's where a quarter of the stations have it."""
    return np.sort(values)[len(values) // 4, None]


def _corners(grid: Floats, misfits: Floats, lows_hz: Floats, highs_hz: Floats) -> list[Corner]:
    """One for each column. A bound is the end of the interval that the data do fix."""
    rise = misfits - misfits.min(axis=0)
    odds = np.exp(-rise / 2)
    odds /= odds.sum(axis=0)
    means = grid @ odds
    errors = np.sqrt((odds * (grid[:, None] - means) ** 2).sum(axis=0) + GRID_STEP**2 / 12)
    allowed = rise <= INTERVAL
    leasts, mosts = 10 ** grid[allowed.argmax(axis=0)], 10 ** grid[::-1][allowed[::-1].argmax(axis=0)]
    corners = []
    columns = (each.tolist() for each in (10**means, errors, leasts, mosts, lows_hz, highs_hz))
    for hz, error, least, most, low, high in zip(*columns, strict=True):
        if least < low or hz < low * EDGE_MARGIN:
            corners.append(Corner(max(most, low), error, "below" if most <= high else "anywhere"))
        elif most > high or hz > high / EDGE_MARGIN:
            corners.append(Corner(min(least, high), error, "above"))
        else:
            corners.append(Corner(hz, error, ""))
    return corners


def _excess(lines: _Lines, levels: Floats, t_stars: Floats, corner_hz: float, falloff: float) -> Floats:
    ratios = lines.hz / corner_hz
    logs = lines.logs - levels[:, None] + _DECAY * t_stars[:, None] * lines.hz
    gained = np.where(lines.weights > 0, 100 ** np.where(lines.weights > 0, logs, 0) - (1 + ratios**falloff) ** -2, 0)
    return np.asarray(np.maximum(1 + gained @ ratios**3 * lines.widths / shape_integral(falloff), 0.01))
