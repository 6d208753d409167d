"""What a user can set about ML and Md."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

Terms = Annotated[dict[str, float], Meta(description="Added to a station's values; by NET.STA or STA.")]


class LocalSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    preset: Annotated[Literal["iaspei", "eaton"], Meta(description="Whose coefficients fill those unset.")] = "iaspei"
    log_distance: Annotated[float | None, Meta(description="Times the log of the hypocentral km.")] = None
    per_km: Annotated[float | None, Meta(description="Times the hypocentral km.")] = None
    constant: Annotated[float | None, Meta(description="For nm on a Wood-Anderson trace of gain 1.")] = None
    vertical_term: Annotated[
        float | None, Meta(description="Added where a station has only a vertical, which then always counts.")
    ] = None
    station_terms: Terms = field(default_factory=dict)


class DurationSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Lee, Bennett and Meagher (1972)."""

    log_duration: Annotated[float, Meta(gt=0, description="Times the log of the seconds from P to coda's end.")] = 2.0
    per_km: Annotated[float, Meta(description="Times the epicentral km.")] = 0.0035
    constant: Annotated[float, Meta(description="Added to the other terms.")] = -0.87
    station_terms: Terms = field(default_factory=dict)


class MagnitudeSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    ml: LocalSettings = LocalSettings()
    md: DurationSettings = DurationSettings()
    min_distance_km: Annotated[float, Meta(gt=0, description="Nearer stations give no ML or Md.")] = 0.5
