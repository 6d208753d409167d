"""The running system: actors, sources, link, store, file formats and the command line."""
