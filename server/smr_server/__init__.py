"""Fit generalized linear models across sites that keep their records.

The names in `__all__` are public and stable. Every module under this package is private.
"""

from typing import TYPE_CHECKING

from smr_common.errors import SmrError

if TYPE_CHECKING:
    from smr_server._api import Federation, connect, simulate
    from smr_server._outputs.contrast import Contrast
    from smr_server._outputs.fit_result import FitResult
    from smr_server._outputs.table_result import EvaluationResult, SurvivalResult, TableResult
    from smr_server._study.api import (
        StudyCheck,
        StudyResult,
        StudyStatus,
        check_study,
        simulate_study,
        verify_study,
        write_dummy_rows,
    )

__all__ = [
    "Contrast",
    "EvaluationResult",
    "Federation",
    "FitResult",
    "SmrError",
    "StudyCheck",
    "StudyResult",
    "StudyStatus",
    "SurvivalResult",
    "TableResult",
    "check_study",
    "connect",
    "simulate",
    "simulate_study",
    "verify_study",
    "write_dummy_rows",
]


def __getattr__(name: str) -> object:
    """Import on first use, so that the command line does not wait for pandas."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from smr_server import _api
    from smr_server._outputs import contrast
    from smr_server._study import api

    return next(getattr(module, name) for module in (_api, contrast, api) if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
