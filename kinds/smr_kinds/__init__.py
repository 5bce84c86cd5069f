"""The kinds of job, one folder each. The whole package is private.

A program loads a kind's parts by name, and only those that it needs: see `smr_common.protocol.job_kinds`.
"""

__all__: list[str] = []
