"""What a user can set about location."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class LocatorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    kind: Annotated[Literal["default"], Meta(description="Which locator turns picks into a hypocentre.")] = "default"
