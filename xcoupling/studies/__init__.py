"""What one does with coupled optics: validate, scan, correct, make beams."""
