"""From files to a line, and from a line to its closed orbit and transfer matrices."""
