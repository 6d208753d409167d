"""What an onset is worth: the rarer its strength at its own station, the more. Noisy stations fade by themselves."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from pipeline.association.ledger import Stretch
from pipeline.association.scene import Scene
from pipeline.records import Floats, Ints

SEED_SHARE, FEWEST_SEEDS = 0.2, 5
"""The strongest so much of a station's onsets start searches. Any event worth having holds one of them."""
FLAT_SHARE = 0.3
"""Of true phases, this share is taken to be no stronger than chance onsets, and the rest to lie evenly in log rank."""
PERIOD_SHARE = 0.2
"""A pick's own uncertainty does not know that it may be a part of a swing late."""
LEAN_DOUBT = 0.02
"""The share of onsets whose leaning is wrong, however sure it is."""
SPARE_BINS = 4
"""Added to each station's live time, so that a sliver of data gives a finite rate."""


class Census(Struct, frozen=True, eq=False):
    """The onsets that count as chance, and each station's time with data."""

    stations: Ints
    strengths: Floats
    crowding: Floats
    live_s: Floats


def take_census(stretch: Stretch, counted: NDArray[np.bool_], bins: slice) -> Census:
    first, last, _ = bins.indices(stretch.live.shape[1])
    chosen = counted & (stretch.times_s >= first * stretch.bin_s) & (stretch.times_s < last * stretch.bin_s)
    live_s = stretch.live[:, bins].sum(axis=1) * stretch.bin_s
    return Census(stretch.stations[chosen], stretch.strengths[chosen], stretch.crowding[chosen], live_s)


def weigh_onsets(stretch: Stretch, censuses: Sequence[Census]) -> tuple[Scene, Floats]:
    """The scene, and for each onset its place in the order of seeds: infinite where it starts no search."""
    live_s = np.sum([census.live_s for census in censuses], axis=0) + SPARE_BINS * stretch.bin_s
    stations = np.concatenate([census.stations for census in censuses])
    strengths = np.concatenate([census.strengths for census in censuses])
    keys = np.sort(stations + 1j * strengths)  # complex numbers sort by station first and by strength second
    edges = np.searchsorted(keys.real, np.arange(len(live_s) + 1))
    counts = np.diff(edges) + 1  # with one yet to come, which beats them all

    def worth(stations: Ints, strengths: Floats, crowding: Floats) -> tuple[Floats, Ints]:
        own, ends = stations + 1j * strengths, edges[stations + 1]
        stronger, as_strong = ends - np.searchsorted(keys, own, "right"), ends - np.searchsorted(keys, own)
        by_rank = 2 / (1 + stronger + as_strong) / (1 + np.log(counts[stations]))
        return ((1 - FLAT_SHARE) * by_rank + FLAT_SHARE / counts[stations]) / crowding, stronger

    # Scaled so that chance onsets are together worth one a second. Then votes are likelihood ratios, and on average
    # noise wins nothing.
    known = worth(stations, strengths, np.concatenate([census.crowding for census in censuses]))[0]
    scales = (np.bincount(stations, known, len(live_s)) + 1 / (1 + np.log(counts))) / live_s
    worths, stronger = worth(stretch.stations, stretch.strengths, stretch.crowding)
    s_shares = LEAN_DOUBT + (1 - 2 * LEAN_DOUBT) / (1 + np.exp(-stretch.s_leans))
    variances = stretch.sigmas_s**2 + (PERIOD_SHARE * stretch.periods_s) ** 2
    scene = Scene(
        times_s=stretch.times_s,
        variances=variances,
        rates=scales[stretch.stations] / worths,
        leans=2 * np.column_stack([1 - s_shares, s_shares]),
        amplitudes=stretch.amplitudes,
        periods_s=stretch.periods_s,
        stations=stretch.stations,
        starts=np.searchsorted(stretch.stations, np.arange(len(live_s) + 1)),
        live=stretch.live,
        bin_s=stretch.bin_s,
        usual_variance=float(variances.mean()) if len(variances) else 0.0,
    )
    is_seed = stronger < np.maximum(SEED_SHARE * counts[stretch.stations], FEWEST_SEEDS)
    return scene, np.where(is_seed, scene.rates, np.inf)
