"""Many scenes into one folder, resumably."""
