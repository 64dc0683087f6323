"""From training rows to a calibrated model."""
