"""Scenes, tables and field references, one file a format."""
