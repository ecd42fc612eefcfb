"""pyAT input: reading its files, and converting its rings."""
