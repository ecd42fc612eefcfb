"""Rings with random errors: their draws, their rows, and which magnets matter."""
