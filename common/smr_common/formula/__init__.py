"""The closed formula language: its tree, parser, checks, design columns and evaluation."""
