"""The catalogue on disk: `catalog.sqlite` and the result files written from it."""

from nodes.store.folder import save_catalog

__all__ = ["save_catalog"]
