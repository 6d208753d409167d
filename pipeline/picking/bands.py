"""The default picker's frequency bands and windows, which follow from the sample rate."""

import math

from msgspec import Struct

from pipeline.errors import InputError
from pipeline.picking.settings import PickerSettings

TOP_SHARE = 0.45
"""Of the sample rate: where anti-alias filters cut in."""
BAND_RATIO = 3.0
"""Upper over lower edge. Bands are an octave apart, so they overlap and a signal never falls between two."""
MICROSEISM_HZ = 1.5
"""Below this, the ocean is louder than a microearthquake."""
FEWEST_BANDS, USUAL_BANDS, MOST_BANDS = 3, 6, 8
"""Only `lowest_hz` asks for more than the usual; each further band doubles the wait for a weak onset."""
TOP_CELL_SAMPLES = 4
"""Energy is summed in cells of about one period."""
AFTER_CELLS, BEFORE_CELLS = 4, 16
THRESHOLD = 2.8
"""Standard deviations. Noise passes it about once in a thousand samples; the boss weighs what is weak."""


class Band(Struct, frozen=True):
    low_hz: float
    high_hz: float
    cell_samples: int


def choose_bands(settings: PickerSettings, rate_hz: float) -> tuple[Band, ...]:
    """From the highest down. Raises InputError where the user's limits leave none."""
    top_hz, lowest_hz = min(TOP_SHARE * rate_hz, settings.highest_hz or math.inf), settings.lowest_hz
    if lowest_hz and lowest_hz >= top_hz:
        raise InputError(f"picker.lowest_hz: {lowest_hz:g} Hz is above all that {rate_hz:g} samples a second can show")
    cell = TOP_CELL_SAMPLES * 2 ** round(math.log2(TOP_SHARE * rate_hz / top_hz))
    bands = [Band(max(top_hz / BAND_RATIO, lowest_hz or 0), top_hz, cell)]
    while len(bands) < (MOST_BANDS if lowest_hz else USUAL_BANDS):
        high_hz = bands[-1].high_hz / 2
        needed = len(bands) < FEWEST_BANDS and not lowest_hz
        if high_hz / BAND_RATIO < (lowest_hz or MICROSEISM_HZ) and not needed:
            break
        bands.append(Band(high_hz / BAND_RATIO, high_hz, 2 * bands[-1].cell_samples))
    return tuple(bands)


def describe_picker(settings: PickerSettings, rate_hz: float) -> dict[str, str]:
    """The derived settings, for people."""
    if settings.kind != "default":
        return {"kind": settings.kind}
    bands = choose_bands(settings, rate_hz)
    windows = [f"{AFTER_CELLS * band.cell_samples / rate_hz:.3g}" for band in bands]
    return {
        "bands": ", ".join(f"{band.low_hz:.3g}-{band.high_hz:.3g}" for band in bands) + " Hz",
        "onset windows": ", ".join(windows) + " s",
        "threshold": f"{settings.threshold or THRESHOLD:g} standard deviations",
    }
