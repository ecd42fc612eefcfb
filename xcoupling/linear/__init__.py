"""Mathematics of 4x4 symplectic matrices, on plain arrays and free of xtrack."""
