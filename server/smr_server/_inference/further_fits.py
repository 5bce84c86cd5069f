"""What became of a job that followed a fit."""

from collections.abc import Collection

from smr_common.errors import SmrError
from smr_server._results.model_fit import ModelFit
from smr_server._results.warning_codes import WarningCode

FurtherResult = ModelFit | SmrError


def obstacle_of(result: FurtherResult, codes: Collection[WarningCode]) -> str:
    """Return its error, or the first warning with one of these codes, or nothing."""
    if isinstance(result, SmrError):
        return result.message.partition("\n")[0]  # Each site that refused has a line.
    coded = result.with_warnings()
    for code, text in zip(coded.warning_codes or (), coded.warnings, strict=True):
        if code in codes:
            return text
    return "" if result.converged else "The fit did not converge."
