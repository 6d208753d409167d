"""Presets: other defaults, beneath whatever the user writes."""

from collections.abc import Mapping
from typing import Any

from nodes.topology.keys import respelled
from nodes.topology.tree import Entry, Section, Text, Tree

PRESETS: Mapping[str, Mapping[str, Mapping[str, str]]] = {
    # Each method's own defaults are the paper's. Mode A was not used in routine work.
    "asp-1981": {
        "picker": {"kind": "asp"},
        "associator": {"kind": "window"},
        "locator": {"kind": "inglada"},
        "printout": {"modes": "BCDEFGH"},
    }
}


def with_preset(tree: Tree) -> Tree:
    """Fills in what the tree leaves unsaid. Whatever is wrong with it stays, for the converter to name."""
    if not isinstance(tree, Section) or "preset" not in tree.entries:
        return tree
    named, entries = tree.entries["preset"].value, dict(tree.entries)
    preset = respelled(named.text, PRESETS) if isinstance(named, Text) else None
    for name, values in PRESETS[preset].items() if preset else ():
        entry = entries.get(name, Entry(named.place, Text(named.place, "")))
        section = Section(entry.place, {}) if isinstance(entry.value, Text) and entry.value.null else entry.value
        if isinstance(section, Section):
            beneath = {key: Entry(named.place, Text(named.place, text)) for key, text in values.items()}
            entries[name] = Entry(entry.place, Section(section.place, beneath | section.entries))
    return Section(tree.place, entries)


def drop_unsaid(values: dict[str, Any], defaults: Mapping[str, Any]) -> None:
    """A finished topology has every key. Of those that a preset may set, only one off its default was written."""
    own = PRESETS.get(values["preset"], {})
    for name, key in {(part, key) for preset in PRESETS.values() for part in preset for key in preset[part]}:
        if values[name][key] == own.get(name, {}).get(key, defaults[name][key]):
            del values[name][key]
