"""The seismology: functions and small state machines over arrays and records. No files, sockets or clocks.

Only `__all__` is public; see docs/python.md. It is imported on first use, since every process passes through here.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["ChannelId", "Detection", "InputError", "Locator", "Pick", "Picker", "Unlocatable"]

if TYPE_CHECKING:
    from pipeline.errors import InputError
    from pipeline.location.locator import Locator, Unlocatable
    from pipeline.picking.picker import Detection, Picker
    from pipeline.records import ChannelId, Pick
else:

    def __getattr__(name: str) -> object:
        if name in __all__:
            for home in ("errors", "records", "picking.picker", "location.locator"):  # the lightest first
                if found := getattr(import_module(f"pipeline.{home}"), name, None):
                    return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
