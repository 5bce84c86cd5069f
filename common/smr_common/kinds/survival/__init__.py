"""Kaplan-Meier curves, from counts on a common grid of times."""
