"""The site: all code that ever sees a row.

The whole package is private; its public surface is the `smr-client` command.
"""

__all__: list[str] = []
