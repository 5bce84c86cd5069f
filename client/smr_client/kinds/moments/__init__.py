"""Pooled sums of powers, from which scale(), mean(), sd() and poly() take their constants before a fit."""
