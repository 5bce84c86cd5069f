"""What tests and benchmarks share: federations to run, and generated data."""
