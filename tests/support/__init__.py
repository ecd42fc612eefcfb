"""Rings, exact answers and other codes, for the tests and the benchmarks."""
