"""From a line to arrays: probes, the closed orbit, transfer matrices, an element's inside, knobs."""
