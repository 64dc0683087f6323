"""The fitted model: an immutable value that turns spectra into intervals, and its file."""
