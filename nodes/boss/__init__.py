"""The boss: stores what the nodes report and turns it into a catalogue."""
