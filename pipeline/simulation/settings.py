"""What a user can set about a simulated survey."""

from msgspec import Struct


class SimulatorSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    seed: int = 0
