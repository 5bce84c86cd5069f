"""A package, so that one of this name from some library cannot hide the harness."""
