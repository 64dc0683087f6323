"""Bands, resampling and preprocessing."""
