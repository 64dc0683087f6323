"""Models that others have published as coefficients."""
