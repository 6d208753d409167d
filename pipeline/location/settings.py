"""What a user can set about location."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class LocatorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    kind: Annotated[Literal["default"], Meta(description="Which locator turns picks into a hypocentre.")] = "default"
    min_depth_km: Annotated[
        float | None, Meta(description="Shallowest source, below sea level; follows from the stations if unset.")
    ] = None
    max_depth_km: Annotated[float | None, Meta(description="Deepest source; no limit if unset.")] = None

    def __post_init__(self) -> None:
        if self.min_depth_km is not None and self.max_depth_km is not None and self.min_depth_km > self.max_depth_km:
            raise ValueError("min_depth_km is greater than max_depth_km (depth grows downwards)")
