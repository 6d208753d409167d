"""The running system: actors, sources, link, store, file formats and the command line.

Only `__all__` is public; see docs/python.md. It is imported on first use, since every process passes through here.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["process", "read_model", "read_stations"]

if TYPE_CHECKING:
    from nodes.library import process, read_model, read_stations
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("nodes.library"), name)

    def __dir__() -> list[str]:
        return __all__
