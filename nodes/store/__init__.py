"""The catalogue on disk: `catalog.sqlite` and the result files written from it."""
