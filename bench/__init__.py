"""Mullion's benchmarks. `bench/run` starts them, and docs/performance.md describes them."""
