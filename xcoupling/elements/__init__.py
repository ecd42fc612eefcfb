"""The thin elements, and their registration with xtrack."""
