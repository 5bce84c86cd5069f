"""What a party tells of its imputations, beside the sums of the model that it has averaged over them."""

from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.declarations import Array, Declared, Form, Needs, design_width
from smr_common.protocol.fit import Fit
from smr_common.protocol.imputation import imputable_columns
from smr_common.protocol.messages import Planned, Query, Sums

MISSING, BETWEEN = "missing", "between"


class MissingCounts(NamedTuple):
    """-1 stands for those of too few people."""

    incomplete: Floats  # (1,)
    lacking: Floats  # For each of `imputable_columns`.


class BetweenSums(NamedTuple):
    told: Floats  # (1,); 1 or 0.
    between: Floats  # For the design less `shift`.
    shift: Floats


COUNTS = Declared(
    "`--impute`",
    Array("incomplete", (1,), "The rows that lack a covariate, unless they are few", Needs.COUNTS, np.asarray),
    Array("lacking", ("v",), "The rows that lack each column, unless they are few", Needs.COUNTS, np.asarray),
)
VARIATION = Declared(
    "`--impute`, at the end",
    Array("told", (1,), "Whether enough people stand behind the next", Needs.ROWS),
    Array("between", ("p", "p"), "The covariance of the score over the imputed sets"),
    Array("shift", ("p",), "The weighted means of the numeric columns", Needs.MEANS),
)


def imputation_form(fit: Fit, question: Planned) -> Form | None:
    if not (fit.impute and isinstance(question, Query)):
        return None
    declared = {MISSING: COUNTS, BETWEEN: VARIATION}.get(question.subject)
    sizes = {"v": len(imputable_columns(fit)), "p": design_width(fit, question.plan)}
    return Form(Sums, declared.sized(**sizes)) if declared else None
