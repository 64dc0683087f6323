"""PCR, PLS and their kernel forms."""
