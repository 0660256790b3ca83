"""Benchmarks of speed, memory and map noise. See docs/performance.md and docs/estimators.md."""
