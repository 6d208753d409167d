"""The command line that the benchmarks share."""

import sys
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable, Mapping


def parser_of(description: str | None) -> ArgumentParser:
    return ArgumentParser(description=description, formatter_class=RawDescriptionHelpFormatter)


def run_parts(description: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    """Those that are named, or else all."""
    parser = parser_of(description)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(parts)}; all if none is given")
    names = parser.parse_args().names
    if unknown := [name for name in names if name not in parts]:  # `choices` would refuse an empty list
        parser.error(f"there is no {unknown[0]}; choose from {', '.join(parts)}")
    for name in names or parts:
        parts[name]()
        sys.stdout.flush()
