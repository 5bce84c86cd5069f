"""What a row reads and evaluates to, and whether that raises, depends on no other row."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smr_client.design.pieces import MemoryPiece
from smr_client.design.single_rows import RowEvaluator, blank_row
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.single_cells import CellForm, read_cells
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.expressions import parse_expression
from smr_common.formula.usage import kind_of, kinds_by_use
from smr_common.formula.values import Factor

FORM = CellForm(ColumnSettings(missing=("99",)))
CELLS = [
    *("1", "1.50", "-2e3", "1e999", "-Inf", "007", "1,5", "1,234", "1.234", "1 234", "12%", "$5", "(1.5)", "99.0"),
    *("9" * 400, "1e5%", "2020-02-30", "2020-02-03", "2020-02-03 10:00", "2020-02-03x", "03/04/2020", "30/04/2020"),
    *("0000-01-01", "TRUE", "no", "old", "", " ", "NA", "?", "\uff11", None),
]


def listed(values):
    if isinstance(values, Factor):
        return [None if code < 0 else values.labels[code] for code in values.codes]
    return [None if np.isnan(value) else value for value in values.data.tolist()]


def read(cells, kind):
    return read_cells(pa.array(cells, pa.string()), kind, FORM)


@pytest.mark.parametrize("kind", [ColumnKind.NUMBER, ColumnKind.TEXT, ColumnKind.DATE])
def test_a_cell_reads_the_same_alone_and_among_others(kind):
    assert listed(read(CELLS, kind)) == [listed(read([cell], kind))[0] for cell in CELLS]


@pytest.mark.parametrize("kind", [ColumnKind.NUMBER, ColumnKind.TEXT])
def test_a_number_reads_the_same_as_text_and_as_stored(kind):
    cells = ["1", "1.50", "1.234", "-2e3", "inf", "0.1", "123456789012345", "+4", ".5", "5.", "1E-7", "-0"]
    assert listed(read(cells, kind)) == listed(read_cells(pa.array(list(map(float, cells))), kind, FORM))


ONE = (
    "log({})|factor({})|as.character({})|as.numeric({})|is.na({})|year({})|as.Date({})|cut({}, c(0, 2))|as.logical({})"
)
TWO = "({} > {})|({} == {})|({} - {})|interaction({}, {})|ifelse(a == 1, {}, {})|pmin({}, {})|({} & {})"
EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "1", "NA", "'old'", "'2020-02-03'", "TRUE"]),
    lambda inner: st.builds(str.format, st.sampled_from(f"{ONE}|{TWO}".split("|")), inner, inner),
    max_leaves=5,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_an_expression_is_refused_for_its_kinds_or_never(text):
    try:
        expr = parse_expression(text)
    except SmrError:
        return
    kinds = kinds_by_use([(expr, ColumnKind.TEXT)])
    columns = {name: read(CELLS[:: 1 if name == "a" else -1], kind) for name, kind in kinds.items()}

    def evaluated(rows):
        piece = MemoryPiece({name: values.take(np.array(rows)) for name, values in columns.items()}, len(rows))
        return RowEvaluator(piece, "s").values(expr)

    try:
        blank = RowEvaluator(blank_row(kinds), "s").values(expr)
    except SmrError:
        return
    whole = evaluated(range(len(CELLS)))
    assert whole.kind is blank.kind is kind_of(expr, kinds)
    assert listed(whole) == [listed(evaluated([row]))[0] for row in range(len(CELLS))]
