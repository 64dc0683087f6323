"""The seeded simulator behind the sample scenes, the tests and the benchmarks. Nothing here is measured data."""
