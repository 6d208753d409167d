"""How much data must be picked again, after a restart, for the reports to be those of an undisturbed run."""

import math
from collections.abc import Sequence

from pipeline.earth.response import Calibration
from pipeline.measuring.amplitudes import settling_samples
from pipeline.measuring.spectrometer import REST_SAMPLES
from pipeline.picking.conditioning import QUIET_FLAT_SAMPLES, SUMMARY_SAMPLES
from pipeline.picking.picker import PickerFactory
from pipeline.picking.sensor import IDLE_SAMPLES
from pipeline.records import NS_PER_S

SETTLINGS = 8
"""Each leaves 1% of a filter's start, so these leave less than a 64-bit float can show."""
UNKNOWN_MEMORY_SAMPLES = 1 << 16
"""Taken for a picker that does not say what it remembers; about what the default one does."""


def memory_ns(make_picker: PickerFactory, rate_hz: float, calibrations: Sequence[Calibration] = ()) -> int | None:
    """No sample earlier than this before a report bears on it. None if the picker does not say what it remembers."""
    picker = make_picker(rate_hz, 0)
    remembered: int | None = getattr(picker, "memory", None)
    if remembered is None:
        return None
    sensor = picker.lag + max(remembered, REST_SAMPLES, IDLE_SAMPLES)
    meter = SUMMARY_SAMPLES + SETTLINGS * settling_samples(calibrations, rate_hz)
    return math.ceil((QUIET_FLAT_SAMPLES + max(sensor, meter)) * NS_PER_S / rate_hz)


def likely_memory_ns(make_picker: PickerFactory, rate_hz: float, calibrations: Sequence[Calibration] = ()) -> int:
    """For a caller that cannot go back to the start of the data."""
    try:
        known_ns = memory_ns(make_picker, rate_hz, calibrations)
    except Exception:  # its stage will fail in the same way, and name the cause
        known_ns = None
    return known_ns or round(UNKNOWN_MEMORY_SAMPLES * NS_PER_S / rate_hz)
