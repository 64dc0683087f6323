"""Maps and tables on disk, one file a format."""
