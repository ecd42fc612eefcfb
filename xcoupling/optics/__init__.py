"""From transfer matrices to the coupled Twiss table."""
