"""What a user can set about source spectra."""

from typing import Annotated

from msgspec import Meta, Struct

_Positive = Annotated[float, Meta(gt=0)]


class SpectrumSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    density_kg_m3: Annotated[float, Meta(ge=100, description="Of the rock at the source.")] = 2700.0
    p_radiation: Annotated[float, Meta(gt=0, le=1, description="Mean radiation of P over the focal sphere.")] = 0.52
    s_radiation: Annotated[float, Meta(gt=0, le=1, description="Mean radiation of S over the focal sphere.")] = 0.62
    free_surface: Annotated[
        _Positive | None, Meta(description="Amplification at every sensor; 2 at the surface and 1 at depth if unset.")
    ] = None
    radius_factor: Annotated[float, Meta(gt=0, description="k in r = kV/(2πf); Brune's by default.")] = 2.34
    falloff: Annotated[float, Meta(gt=1.5, le=5, description="Of the source model above its corner.")] = 2.0
    q: Annotated[_Positive | None, Meta(description="Fixes t* at the travel time over it; fitted if unset.")] = None
    min_snr: Annotated[float, Meta(gt=1, description="Least signal over noise at a frequency that is fitted.")] = 3.0
