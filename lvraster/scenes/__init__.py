"""A scene and its grid as values, and their xarray face."""
