"""Benchmarks and the accuracy study. Run each as `python -m benchmarks.NAME`."""
