"""The loops where a map's time goes: in C for float32, if the install found a compiler, and otherwise in NumPy."""
