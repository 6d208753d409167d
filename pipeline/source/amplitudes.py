"""Spectral plateaus as the source radiated them, for mechanisms and moment tensors."""

from msgspec import Struct

from pipeline.records import Phase


class SourceAmplitude(Struct, frozen=True):
    """A plateau corrected for instrument, free surface, spreading, attenuation and the rock, but not for radiation."""

    station: str
    """As NET.STA."""
    phase: Phase
    azimuth_deg: float
    takeoff_deg: float
    moment_n_m: float
    """For the ray g and the tensor M. P is signed, g·Mg, compression positive; S is the length of Mg - (g·Mg)g."""
    log10_error: float
