"""What an onset is worth: the rarer its strength at its own station, the more. Noisy stations fade by themselves."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from pipeline.association.ledger import Stretch
from pipeline.association.scene import Scene, first_after
from pipeline.compiled import compiled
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

Keys = NDArray[np.complex128]
"""Station and strength: complex numbers sort by the real part first."""


class Census(Struct, frozen=True, eq=False):
    """The onsets that count as chance, in the order of their keys, and each station's time with data."""

    keys: Keys
    crowding: Floats
    live_s: Floats


def take_census(stretch: Stretch, counted: NDArray[np.bool_], bins: slice) -> Census:
    first, last, _ = bins.indices(stretch.live.shape[1])
    chosen = counted & (stretch.times_s >= first * stretch.bin_s) & (stretch.times_s < last * stretch.bin_s)
    keys = _keys(stretch)[chosen]
    order = np.argsort(keys, kind="stable")
    return Census(keys[order], stretch.crowding[chosen][order], stretch.live[:, bins].sum(axis=1) * stretch.bin_s)


def _keys(stretch: Stretch) -> Keys:
    return np.asarray(stretch.stations + 1j * stretch.strengths)


class Rarity:
    """The ranks of strengths at each station, over some censuses."""

    def __init__(self, censuses: Sequence[Census], bin_s: float) -> None:
        live_s = np.array([census.live_s for census in censuses]).sum(axis=0) + SPARE_BINS * bin_s
        keys = np.concatenate([census.keys for census in censuses])
        order = np.argsort(keys, kind="stable")  # which only has to merge them
        self._keys = keys = keys[order]
        self._edges = np.searchsorted(keys.real, np.arange(len(live_s) + 1))
        self._counts = np.diff(self._edges) + 1  # with one yet to come, which beats them all
        self._logs = 1 + np.log(self._counts)
        # Scaled so that chance onsets are together worth one a second. Then votes are likelihood ratios, and on
        # average noise wins nothing.
        known = self._worth(keys, np.concatenate([census.crowding for census in censuses])[order])[0]
        self._scales = (np.bincount(keys.real.astype(np.int64), known, len(live_s)) + 1 / self._logs) / live_s

    def weigh(self, stretch: Stretch, fewest_seeds: int = FEWEST_SEEDS) -> tuple[Scene, Floats]:
        """The scene, and for each onset its place in the order of seeds: infinite where it starts no search."""
        worths, stronger = self._worth(_keys(stretch), stretch.crowding)
        s_shares = LEAN_DOUBT + (1 - 2 * LEAN_DOUBT) / (1 + np.exp(-stretch.s_leans))
        variances = stretch.sigmas_s**2 + (PERIOD_SHARE * stretch.periods_s) ** 2
        scene = Scene(
            times_s=stretch.times_s,
            variances=variances,
            rates=self._scales[stretch.stations] / worths,
            leans=2 * np.column_stack([1 - s_shares, s_shares]),
            amplitudes=stretch.amplitudes,
            periods_s=stretch.periods_s,
            stations=stretch.stations,
            starts=np.searchsorted(stretch.stations, np.arange(len(self._edges))),
            live=stretch.live,
            bin_s=stretch.bin_s,
            usual_variance=float(variances.mean()) if len(variances) else 0.0,
        )
        is_seed = stronger < np.maximum(SEED_SHARE * self._counts[stretch.stations], fewest_seeds)
        return scene, np.where(is_seed, scene.rates, np.inf)

    def _worth(self, keys: Keys, crowding: Floats) -> tuple[Floats, Ints]:
        """Also returns how many at the same station are stronger."""
        return _worths(self._keys, self._edges, self._logs, keys, crowding)


@compiled
def _worths(known: Keys, edges: Ints, logs: Floats, keys: Keys, crowding: Floats) -> tuple[Floats, Ints]:
    strengths, worths, stronger = known.imag, np.empty(len(keys)), np.empty(len(keys), np.int64)
    for place, key in enumerate(keys):
        station = int(key.real)
        start, end = edges[station], edges[station + 1]
        same = first_after(strengths, start, end, key.imag)
        above = first_after(strengths, same, end, np.nextafter(key.imag, np.inf))
        by_rank, stronger[place] = 2 / (1 + 2 * end - above - same) / logs[station], end - above
        worths[place] = ((1 - FLAT_SHARE) * by_rank + FLAT_SHARE / (end - start + 1)) / crowding[place]
    return worths, stronger
