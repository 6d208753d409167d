"""A window of an array's samples, made fit to be summed. Rows are sensors; NaN is no data."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pipeline.array.members import FEWEST
from pipeline.array.plan import STA_CELLS, Bank
from pipeline.compiled import compiled
from pipeline.picking import filters
from pipeline.records import Floats

Singles = NDArray[np.float32]
Value = TypeVar("Value", bound=np.generic)

SPIKE_SAMPLES, SPIKE_AROUND, SPIKE_JUMP = 3, 8, 5.0
"""A spike is no longer than this, and its two edges are so many times any step within so many samples."""
LONE = 3.0
"""A sensor that is so many times louder than the rest, for its noise, is disturbed."""
LEAST_STAS = 4
"""Of data, to know a sensor's noise."""


class Traces(NamedTuple):
    samples: Singles
    """Filtered, in units of each sensor's noise, so that gains do not matter; 0 where masked."""
    live: NDArray[np.bool_]
    counts: float
    """What a unit stands for at the median sensor."""


@compiled
def bridge_spikes(samples: Floats) -> None:
    """In place. Telemetry can put a spike on all sensors at once, which no comparison of them would show."""
    for i in range(SPIKE_AROUND + 1, len(samples) - SPIKE_AROUND - SPIKE_SAMPLES):
        into = abs(samples[i] - samples[i - 1])
        if not into > SPIKE_JUMP * abs(samples[i - 1] - samples[i - 2]):
            continue
        for end in range(i + 1, i + SPIKE_SAMPLES + 1):
            usual = abs(samples[end] - samples[i - 1])
            for k in range(1, SPIKE_AROUND + 1):
                usual = max(usual, abs(samples[i - k] - samples[i - k - 1]))
                usual = max(usual, abs(samples[end + k] - samples[end + k - 1]))
            if min(into, abs(samples[end] - samples[end - 1])) > SPIKE_JUMP * usual:
                for k in range(i, end):
                    samples[k] = (samples[i - 1] + samples[end]) / 2
                break


def prepare(raw: Floats, bank: Bank, reach: int) -> Traces | None:
    """None where too few sensors have data."""
    sensors, cells = len(raw), raw.shape[1] // bank.cell
    filtered = np.array([filters.filtered(own, bank.taps) for own in raw])
    sizes = np.abs(filtered[:, : cells * bank.cell]).reshape(sensors, cells, -1) @ np.full(bank.cell, 1 / bank.cell)
    # The filter rings after a gap, as it does at the window's start.
    live = ~_widest(np.isnan(sizes), STA_CELLS, 0)
    live[:, :STA_CELLS] = False
    known = live.sum(axis=1)
    levels = np.sort(np.where(live, sizes, np.inf), axis=1)[np.arange(sensors), known // 2]
    usable = (known >= LEAST_STAS * STA_CELLS) & (levels > 0)
    if usable.sum() < FEWEST:
        return None
    live &= usable[:, None]
    levels[~usable] = np.inf
    sizes = np.where(live, sizes, 0) / levels[:, None]
    crossing = math.ceil(2 * reach / bank.cell) + 1
    # A wave comes to many sensors within the time that it takes to cross the array.
    others = np.sort(_widest(sizes, crossing, crossing), axis=0)[-max(2, usable.sum() // 3)]
    live &= ~_widest(sizes > LONE * np.maximum(others, 1), STA_CELLS, 1)
    present = live.sum(axis=0)
    live &= present >= FEWEST
    # Those that are left stand in for the masked ones, so that a beam's noise stays level.
    gains = live * np.sqrt(usable.sum() / np.maximum(present, 1)) / levels[:, None]
    spread = np.repeat(live, bank.cell, axis=1)
    samples = np.where(spread, filtered[:, : spread.shape[1]] * np.repeat(gains, bank.cell, axis=1), 0)
    return Traces(samples.astype(np.float32), spread, float(np.median(levels[usable])))


def _widest(values: NDArray[Value], before: int, after: int) -> NDArray[Value]:
    """The greatest value near each, along the rows."""
    windows = sliding_window_view(np.pad(values, ((0, 0), (before, after))), values.shape[1], axis=1)
    return np.asarray(windows.max(axis=1))
