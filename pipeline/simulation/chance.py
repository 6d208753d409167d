"""Random draws that depend on what they are for, never on what was drawn before."""

import math
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache

import numpy as np

PER_TILE = 16
"""Occurrences that a tile of a schedule holds on average."""


class Draw(IntEnum):
    """What numbers are drawn for. Renumbering these changes every survey."""

    LAYOUT = 1
    SITE = 2
    WIRING = 3
    NOISE = 4
    CLUSTER = 5
    QUAKE = 6
    TRIAL = 7
    CODA = 8
    SPIKE = 9
    TELEMETRY = 10
    BURST = 11
    CALIBRATION = 12
    DISTANT = 13
    GAP = 14


Key = tuple[int, ...]


def generator(*key: int) -> np.random.Generator:
    # The length goes first because seeding ignores trailing zeros.
    return np.random.Generator(np.random.SFC64((len(key), *key)))


class Schedule:
    """Times from 0 on without end, each with a key that seeds whatever happens then."""

    def __init__(self, key: Key, per_hour: float, regular: bool = False) -> None:
        self._key, self._regular = key, regular
        self._tile_s = PER_TILE * 3600 / per_hour if per_hour else None
        self._shares = lru_cache(maxsize=4)(self._draw)

    def between(self, start_s: float, end_s: float) -> Iterator[tuple[float, Key]]:
        if self._tile_s is None:
            return
        for tile in range(max(0, math.floor(start_s / self._tile_s)), math.floor(end_s / self._tile_s) + 1):
            for number, share in enumerate(self._shares(tile)):
                time_s = (tile + share) * self._tile_s
                if start_s <= time_s < end_s:
                    yield time_s, (*self._key, tile, number)

    def _draw(self, tile: int) -> list[float]:
        if self._regular:
            return [(number + 0.5) / PER_TILE for number in range(PER_TILE)]
        random = generator(*self._key, tile)
        return sorted(random.random(random.poisson(PER_TILE)).tolist())
