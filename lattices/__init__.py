"""Bundled rings."""
