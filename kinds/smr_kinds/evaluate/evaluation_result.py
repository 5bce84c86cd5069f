"""A finished evaluation, for Python."""

from smr_kinds.evaluate.result import Evaluated
from smr_server._outputs.table_result import TableResult
from smr_server._rounds.transcript import Transcript


class EvaluationResult(TableResult):
    """How well a model predicts, from `Federation.evaluate`. The attributes are over all rows.

    A binary model has `auc` and `brier`, and any other `rmse`. Those that it lacks are None.
    """

    def __init__(self, result: Evaluated, transcript: Transcript) -> None:
        super().__init__(result, transcript)
        self.nobs: int = result.rows
        self.auc: float | None = result.auc
        self.brier: float | None = result.brier
        self.rmse: float | None = result.rmse
