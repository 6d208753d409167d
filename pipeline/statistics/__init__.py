"""What a catalogue says as a whole."""
