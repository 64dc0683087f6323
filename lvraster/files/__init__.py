"""Files by name, on any system: what kind they are, which are the same, locking them, and publishing outputs."""
