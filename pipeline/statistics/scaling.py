"""The least-squares line of log moment on a magnitude."""

import math

from pipeline.sizes import MagnitudeKind
from pipeline.statistics.records import Figure, Scaling, too_few

FEWEST_EVENTS = 10


class RunningScaling:
    """Keeps means and sums of products about them (Welford 1962)."""

    def __init__(self, kind: MagnitudeKind) -> None:
        self._kind = kind
        self._count = 0
        self._x = self._y = self._xx = self._xy = self._yy = 0.0

    def add(self, magnitude: float, moment_n_m: float) -> None:
        log_moment = math.log10(moment_n_m)
        dx, dy = magnitude - self._x, log_moment - self._y
        self._count += 1
        self._x += dx / self._count
        self._y += dy / self._count
        self._xx += dx * (magnitude - self._x)
        self._xy += dx * (log_moment - self._y)
        self._yy += dy * (log_moment - self._y)

    def result(self) -> Scaling:
        count = self._count
        if count < FEWEST_EVENTS:
            slope = intercept = too_few(count, FEWEST_EVENTS, f"events with both {self._kind} and a moment")
        elif self._xx == 0:
            slope = intercept = Figure(count=count, reason=f"all events have the same {self._kind}")
        else:
            gradient = self._xy / self._xx
            scatter = math.sqrt(max(0.0, self._yy - gradient * self._xy) / (count - 2))
            slope = Figure(value=gradient, error=scatter / math.sqrt(self._xx), count=count)
            error = scatter * math.sqrt(1 / count + self._x**2 / self._xx)
            intercept = Figure(value=self._y - gradient * self._x, error=error, count=count)
        return Scaling(kind=self._kind, slope=slope, intercept=intercept)
