"""BPM turns to spectral lines to a fitted ring."""
