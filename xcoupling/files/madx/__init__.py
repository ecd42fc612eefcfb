"""MAD-X input: from statements to an xtrack line."""
