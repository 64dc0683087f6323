"""The .lvm file, as docs/model-file.md defines it. Keys are written out, so renaming a field never changes it."""
