"""Fit generalized linear models across sites that keep their records.

The names in `__all__` are public and stable. Every module under this package is private.
"""

from typing import TYPE_CHECKING

from smr_common.errors import SmrError

if TYPE_CHECKING:
    from smr_server._api import Federation, connect, simulate
    from smr_server._outputs.fit_result import FitResult
    from smr_server._outputs.table_result import EvaluationResult, SurvivalResult, TableResult

__all__ = [
    "EvaluationResult",
    "Federation",
    "FitResult",
    "SmrError",
    "SurvivalResult",
    "TableResult",
    "connect",
    "simulate",
]


def __getattr__(name: str) -> object:
    """Import on first use, so that the command line does not wait for pandas."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from smr_server import _api

    return getattr(_api, name)


def __dir__() -> list[str]:
    return __all__
