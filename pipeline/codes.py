"""The names of channels and phases."""

from functools import lru_cache
from typing import Literal

from msgspec import Struct

Phase = Literal["P", "S"]
PHASES: tuple[Phase, Phase] = ("P", "S")


class ChannelId(Struct, frozen=True, order=True, array_like=True, cache_hash=True, gc=False):
    """SEED codes. Any but the station may be empty.

    The collector of cycles ignores it, and so also the many records that hold nothing else but numbers and text.
    """

    network: str
    station: str
    location: str = ""
    channel: str = ""

    def __str__(self) -> str:
        return f"{self.network}.{self.station}.{self.location}.{self.channel}"

    @property
    def station_name(self) -> str:
        return f"{self.network}.{self.station}".lstrip(".")

    @property
    def sensor(self) -> "ChannelId":
        """What the components of one instrument share: the codes without the orientation letter."""
        return _sensor(self)


def location_code(text: str) -> str:
    """Dashes alone stand for the empty one."""
    return text.strip() if text.strip(" -") else ""


@lru_cache(maxsize=16384)  # asked for with every report; the same object is also the quickest key
def _sensor(own: ChannelId) -> ChannelId:
    return ChannelId(own.network, own.station, own.location, own.channel[:-1])
