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
    live_s: Floats


def take_census(stretch: Stretch, counted: NDArray[np.bool_], bins: slice) -> Census:
    first, last, _ = bins.indices(stretch.live.shape[1])
    chosen = counted & (stretch.times_s >= first * stretch.bin_s) & (stretch.times_s < last * stretch.bin_s)
    return Census(stretch.stations[chosen], stretch.strengths[chosen], stretch.live[:, bins].sum(1) * stretch.bin_s)


def weigh_onsets(stretch: Stretch, censuses: Sequence[Census]) -> tuple[Scene, Floats]:
    """The scene, and for each onset its place in the order of seeds: infinite where it starts no search."""
    live_s = np.sum([census.live_s for census in censuses], axis=0) + SPARE_BINS * stretch.bin_s
    # Complex numbers sort by station first and by strength second.
    keys = np.sort(np.concatenate([census.stations + 1j * census.strengths for census in censuses]))
    edges = np.searchsorted(keys.real, np.arange(len(live_s) + 1))

    def ranks(own: NDArray[np.complex128]) -> tuple[Ints, Floats]:
        ends = edges[own.real.astype(np.int64) + 1]
        stronger, as_strong = ends - np.searchsorted(keys, own, "right"), ends - np.searchsorted(keys, own)
        return stronger, (1 + stronger + as_strong) / 2

    # Worth falls as one over rank. It is scaled so that chance onsets, with one yet to come that beats them all, are
    # together worth one a second: then the votes are likelihood ratios, and on average noise wins nothing.
    scales = (1 + np.bincount(keys.real.astype(np.int64), 1 / ranks(keys)[1], len(live_s))) / live_s
    stronger, rank = ranks(stretch.stations + 1j * stretch.strengths)
    s_shares = LEAN_DOUBT + (1 - 2 * LEAN_DOUBT) / (1 + np.exp(-stretch.s_leans))
    variances = stretch.sigmas_s**2 + (PERIOD_SHARE * stretch.periods_s) ** 2
    scene = Scene(
        times_s=stretch.times_s,
        variances=variances,
        rates=rank * scales[stretch.stations],
        leans=2 * np.column_stack([1 - s_shares, s_shares]),
        amplitudes=stretch.amplitudes,
        periods_s=stretch.periods_s,
        stations=stretch.stations,
        starts=np.searchsorted(stretch.stations, np.arange(len(live_s) + 1)),
        live=stretch.live,
        bin_s=stretch.bin_s,
        usual_variance=float(variances.mean()) if len(variances) else 0.0,
    )
    is_seed = stronger < np.maximum(SEED_SHARE * np.diff(edges)[stretch.stations], FEWEST_SEEDS)
    return scene, np.where(is_seed, scene.rates, np.inf)
