"""Throughput and scale, each figure beside its baseline. Run `python -m benchmarks.throughput`."""
