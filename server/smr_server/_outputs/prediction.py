"""Score the analyst's own rows with a fitted model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind, matching_columns
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.labels import text_label, verbatim_label
from smr_common.formula.layout import lay_out
from smr_common.formula.signatures import calls_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr, Function
from smr_common.formula.values import MILLISECONDS, UNSEEN, Factor, Numbers, Values, as_factor
from smr_common.protocol.fit import Fit
from smr_common.refusals import Refusal
from smr_server._kinds.cox.result import CoxFit
from smr_server._outputs.column_kinds import Kinds, predictor_kinds
from smr_server._results.model_fit import ModelFit

_NUMERIC_TYPES = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)


def predict(
    fit: Fit,
    result: ModelFit,
    table: pa.Table,
    *,
    linear: bool,
    site: str | None,
    skip_unseen: bool = False,
    warn: Callable[[str], None] = lambda text: None,
) -> dict[str, Floats]:
    """Return the mean, each category's probability or the survival, or the `linear` predictors; NaN if not known."""
    formula, rows = fit.formula, len(table)
    _check_site(fit, result, site)
    columns = {name: _column(table, name, kinds) for name, kinds in predictor_kinds(fit, result).items()}
    evaluator = Evaluator(columns.__getitem__, rows, Factor(np.full(rows, 0 if site else -1), (site or "",)))
    levels = [result.levels.get(spell(variable), ()) for variable in formula.variables]
    pairs = zip(formula.variables, levels, strict=True)
    data = [_evaluate(evaluator, variable, own, warn if skip_unseen else None) for variable, own in pairs]
    layout = lay_out(formula, levels)
    beta = np.pad(np.reshape(result.slopes(), (-1, len(layout.names))), ((0, 0), (0, 1)))
    eta = np.tile(beta[:, :1] * layout.intercept, rows) + sum(_evaluate(evaluator, o, ())[0] for o in formula.offsets)
    for group in layout.groups:
        cells, values = np.zeros(rows), np.ones(rows)
        for variable in reversed(group.factors):
            cells = cells * len(levels[variable]) + data[variable][0]
        for variable, part in group.numbers:
            values = values * data[variable][part]
        eta += np.where(
            np.isnan(cells), np.nan, values * beta[:, list(group.columns)][:, np.nan_to_num(cells).astype(np.intp)]
        )
    with np.errstate(all="ignore"):
        if isinstance(result, CoxFit) and result.baseline and not linear:
            return result.survival(eta[0], site, warn)
        return dict(zip(result.predictor_names, eta, strict=True)) if linear else result.predicted(eta)


def _check_site(fit: Fit, result: ModelFit, site: str | None) -> None:
    names = [name for party in result.sites for name in party.members or (party.name,)]
    if fit.baseline and not _has_site(fit):
        names += [party.name for party in result.sites if party.members]
    if site is not None and site not in names:
        raise SmrError("predict", f"The fit had no site {site!r}. Give --site one of: {', '.join(names)}.")
    if site is None and _has_site(fit):
        raise SmrError("predict", "The model has site(). Say which site the rows belong to, with --site.")


def _has_site(fit: Fit) -> bool:
    calls = (call for expr in (*fit.formula.variables, *fit.formula.offsets) for call in calls_of(expr))
    return any(call.function is Function.SITE for call in calls)


def _evaluate(
    evaluator: Evaluator, expr: Expr, levels: tuple[str, ...], on_unseen: Callable[[str], None] | None = None
) -> Floats:
    """Return (columns, rows) of numbers, or one row of a factor's codes. Without `on_unseen`, such a level raises."""
    try:
        values, undefined = evaluator.evaluate(expr)
    except Refusal:
        values, undefined = None, None
    if values is not None and levels:
        factor = as_factor(values)
        factor = replace(factor, labels=[label if label in levels else text_label(label) for label in factor.labels])
        codes = factor.recode(levels)
        if (codes == UNSEEN).any():
            row = int((codes == UNSEEN).argmax())
            level, known = factor.labels[factor.codes[row]], ", ".join(levels[:20])
            cause = f"Row {row + 1}: the fit saw no level {level!r} of `{spell(expr)}`."
            if on_unseen is None:
                advice = "Or leave such rows empty with --skip-unseen, which is skip_unseen=True in Python."
                raise SmrError("unseen-level", f"{cause} Use one of: {known}. {advice}")
            on_unseen(f"{cause} {(codes == UNSEEN).sum():,} row(s) with such a level of it are left empty.")
        return np.where(codes < 0, np.nan, codes)[None]
    if not isinstance(values, Numbers) or values.kind is ColumnKind.DATE:
        raise SmrError("predict", f"`{spell(expr)}` is of another kind here than in the fit. Convert the column.")
    data = np.atleast_2d(values.data)
    faulty = np.isinf(data).any(axis=0) | (False if undefined is None else undefined)
    if faulty.any():
        raise SmrError(
            "predict", f"Row {faulty.argmax() + 1}: `{spell(expr)}` is infinite or undefined. Correct the row."
        )
    return data


def _column(table: pa.Table, name: str, kinds: Kinds) -> Values:
    matches = matching_columns(name, table.column_names)
    if len(matches) != 1:
        raise SmrError(
            "predict", f"The model needs one column `{name}`, and the data have {len(matches)}. Add or rename it."
        )
    array = table.column(matches[0]).combine_chunks()
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if array.null_count == len(array):
        kind = kinds[0] if kinds else ColumnKind.NUMBER
        return (
            Factor(np.full(len(array), -1), ())
            if kind is ColumnKind.TEXT
            else Numbers(np.full(len(array), np.nan), kind)
        )
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        moments = array.cast(pa.timestamp("ms", getattr(array.type, "tz", None)), safe=False)
        local, universal = (_floats(times.cast(pa.int64())) for times in (pc.local_timestamp(moments), moments))
        zones = (local - universal) / MILLISECONDS if moments.type.tz else None
        return Numbers(local / MILLISECONDS, ColumnKind.DATE, zones=zones)
    if pa.types.is_duration(array.type):
        return Numbers(_floats(array.cast(pa.duration("ms"), safe=False).cast(pa.int64())) / MILLISECONDS)
    if not (pa.types.is_string(array.type) or pa.types.is_large_string(array.type)):
        if not any(test(array.type) for test in _NUMERIC_TYPES):
            raise SmrError("predict", f"The column `{name}` holds no numbers, text or dates. Convert it.")
        data = _floats(array)
        binary = kinds == (ColumnKind.BOOLEAN,) and np.isin(data[~np.isnan(data)], (0, 1)).all()
        return Numbers(data, ColumnKind.BOOLEAN if binary or pa.types.is_boolean(array.type) else ColumnKind.NUMBER)
    coded = array.dictionary_encode()
    return Factor(coded.indices.fill_null(-1).to_numpy(), [*map(verbatim_label, coded.dictionary.to_pylist())])


def _floats(array: pa.Array) -> Floats:
    if pa.types.is_decimal(array.type) or pa.types.is_float32(array.type):  # 0.35 must stay 0.35.
        array = array.cast(pa.string())
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
