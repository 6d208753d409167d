"""What a worker measures for the sizing of events: amplitudes, envelopes and spectra."""
