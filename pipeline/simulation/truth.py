"""What really happened."""

from msgspec import Struct

from pipeline.records import ChannelId

VISIBLE_SNR, VISIBLE_STATIONS = 5.0, 6


class TrueArrivals(Struct, frozen=True, kw_only=True):
    """At one station."""

    channel: ChannelId
    """Its vertical."""
    p_ns: int
    s_ns: int
    first_motion: int
    """Of the ground under direct P: 1 up, -1 down."""
    compression: bool
    """At the source. It goes with a downward first motion where the ray arrives from above."""
    p_snr: float
    """The noise-free peak from P until S on the best live component, over the noise RMS; 0 if not recorded."""
    s_snr: float
    """The same for the direct S pulse."""


class TrueEvent(Struct, frozen=True, kw_only=True):
    id: str
    time_ns: int
    x_km: float
    y_km: float
    depth_km: float
    mw: float
    tensor_n_m: tuple[float, float, float, float, float, float]
    """nn, ee, dd, ne, nd, ed for north, east and down."""
    plane_deg: tuple[float, float, float] | None
    """Strike, dip and rake; None for an explosion."""
    corner_hz: float
    """Of S."""
    p_corner_hz: float
    visible: bool
    arrivals: tuple[TrueArrivals, ...]


class Tolerance(Struct, frozen=True):
    """How far a reported origin may lie from the true one and still be the same event."""

    time_s: float
    distance_km: float


class Truth(Struct, frozen=True):
    events: tuple[TrueEvent, ...]
    tolerance: Tolerance
