"""What sites and the aggregator share. The whole package is private: any name in it may change."""

import os

# gRPC reads these when it is imported. Its own log would repeat every failed attempt to connect, and
# nothing here uses gRPC in a forked child.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

__version__ = "0.3.0"
__all__: list[str] = []
