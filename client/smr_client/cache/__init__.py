"""Parsed files and the sorted shards of running jobs, on disk. All of it can be made again."""
