"""The loops where a map's time goes: in C for float32, as built by the install, and otherwise in NumPy."""
