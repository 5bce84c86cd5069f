"""Score the analyst's own rows with a fitted model."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.formula.columns import Kind, matching_columns
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.labels import text_label
from smr_common.formula.layout import lay_out
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.formula.values import UNSEEN, Factor, Numbers, Values, as_factor
from smr_common.protocol.fit import Fit
from smr_common.refusals import Refusal
from smr_common.statistics.glm import Glm
from smr_server._results.model_fit import ModelFit


def predictors(fit: Fit) -> list[str]:
    expressions = (*fit.formula.variables, *fit.formula.offsets)
    return list(dict.fromkeys(name for expr in expressions for name in columns_of(expr)))


def read_local_file(path: Path, names: list[str]) -> pa.Table:
    """Read a file exactly as a site would. The readers belong to the site's package, so it runs as a process."""
    if not path.is_file():
        raise SmrError("file", f"{path} is not a file. Check the path.")
    command = [sys.executable, "-P", "-m", "smr_client", "local-table", "--", str(path), *names]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        raise SmrError(
            "predict", f"Cannot read {path}: {done.stderr.decode(errors='replace').strip().removeprefix('Error: ')}"
        )
    return pa.ipc.open_stream(done.stdout).read_all()


def predict(fit: Fit, result: ModelFit, table: pa.Table, *, linear: bool, site: str | None) -> Floats:
    """Return the mean, or with `linear` the linear predictor; NaN where a value is missing."""
    formula, rows = fit.formula, len(table)
    columns = {name: _column(table, name) for name in predictors(fit)}
    evaluator = Evaluator(columns.__getitem__, rows, Factor(np.full(rows, 0 if site else -1), (site or "",)))
    levels = [result.levels.get(spell(variable), ()) for variable in formula.variables]
    if site is None and any("site()" in name for name in result.levels):
        raise SmrError("predict", "The model has site(). Say which site the rows belong to, with --site.")
    data = [_evaluate(evaluator, variable, own) for variable, own in zip(formula.variables, levels, strict=True)]
    beta = np.array([row.estimate or 0.0 for row in result.coefficients] + [0.0])
    eta = np.full(rows, beta[0] * formula.intercept) + sum(_evaluate(evaluator, o, ())[0] for o in formula.offsets)
    for group in lay_out(formula, levels).groups:
        cells, values = np.zeros(rows), np.ones(rows)
        for variable in reversed(group.factors):
            cells = cells * len(levels[variable]) + data[variable][0]
        for variable, part in group.numbers:
            values = values * data[variable][part]
        eta += np.where(
            np.isnan(cells), np.nan, values * beta[list(group.columns)][np.nan_to_num(cells).astype(np.intp)]
        )
    with np.errstate(all="ignore"):
        return eta if linear else Glm(fit.family, fit.link, result.theta or 0.0).mean(eta)[0]


def _evaluate(evaluator: Evaluator, expr: Expr, levels: tuple[str, ...]) -> Floats:
    """Return (columns, rows) of numbers, or one row of a factor's codes."""
    try:
        values, undefined = evaluator.evaluate(expr)
    except Refusal:
        values, undefined = None, None
    if values is not None and levels:
        factor = as_factor(values)
        codes = factor.recode(levels)
        if (codes == UNSEEN).any():
            row = int((codes == UNSEEN).argmax())
            level, known = factor.labels[factor.codes[row]], ", ".join(levels[:20])
            raise SmrError(
                "unseen-level",
                f"Row {row + 1}: the fit saw no level {level!r} of `{spell(expr)}`. Use one of: {known}.",
            )
        return np.where(codes < 0, np.nan, codes)[None]
    if not isinstance(values, Numbers) or values.kind is Kind.DATE:
        raise SmrError("predict", f"`{spell(expr)}` is of another kind here than in the fit. Convert the column.")
    data = np.atleast_2d(values.data)
    faulty = np.isinf(data).any(axis=0) | (False if undefined is None else undefined)
    if faulty.any():
        raise SmrError(
            "predict", f"Row {faulty.argmax() + 1}: `{spell(expr)}` is infinite or undefined. Correct the row."
        )
    return data


def _column(table: pa.Table, name: str) -> Values:
    matches = matching_columns(name, table.column_names)
    if len(matches) != 1:
        raise SmrError(
            "predict", f"The model needs one column `{name}`, and the data have {len(matches)}. Add or rename it."
        )
    array = table.column(matches[0]).combine_chunks()
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_temporal(array.type):
        return Numbers(_floats(array.cast(pa.date32(), safe=False).cast(pa.int32())), Kind.DATE)
    if not (pa.types.is_string(array.type) or pa.types.is_large_string(array.type)):
        return Numbers(_floats(array), Kind.BOOLEAN if pa.types.is_boolean(array.type) else Kind.NUMBER)
    coded = array.dictionary_encode()
    return Factor(coded.indices.fill_null(-1).to_numpy(), [text_label(text) for text in coded.dictionary.to_pylist()])


def _floats(array: pa.Array) -> Floats:
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
