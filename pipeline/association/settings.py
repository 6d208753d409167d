"""What a user can set about association. An unset value follows from the stations and the model."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class AssociatorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    kind: Annotated[Literal["default"], Meta(description="Which associator groups onsets into events.")] = "default"
    false_per_day: Annotated[float, Meta(gt=0, description="False events a day to accept when it is quiet.")] = 0.5
    false_share: Annotated[float, Meta(ge=0, lt=1, description="Share of false events to accept in a swarm.")] = 0.002
    margin_km: Annotated[
        Annotated[float, Meta(ge=0)] | None, Meta(description="How far beyond the outermost stations to search.")
    ] = None
    min_depth_km: Annotated[float | None, Meta(description="Top of the search, below sea level.")] = None
    max_depth_km: Annotated[float | None, Meta(description="Bottom of the search, below sea level.")] = None
    window_s: Annotated[
        Annotated[float, Meta(gt=0)] | None, Meta(description="Data time that is associated in one go.")
    ] = None
