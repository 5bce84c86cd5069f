from dataclasses import replace

import pytest

from smr_common.errors import SmrError
from smr_common.formula.expressions import parse_expression
from smr_common.formula.naming import named
from smr_common.formula.parser import parse_formula
from smr_common.formula.signatures import check_expression
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Column, Function, Number, Text, call_of
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.conventions import has_own_numbers, unusual_parts
from smr_common.protocol.fit import Fit

X, Y = Column("x"), Column("y")
DISGUISED = named(parse_expression("pay == 41250"), "female")
FORMULA = parse_formula("y ~ x")
FIT = Fit(replace(FORMULA, variables=(DISGUISED,)))
SURV = call_of(Function.SURV, X, Y)


@pytest.mark.parametrize(
    "task",
    [
        FIT,
        Fit(replace(FORMULA, response=DISGUISED)),
        Fit(FORMULA, where=DISGUISED),
        Fit(FORMULA, weights=DISGUISED),
        DescribeColumns((DISGUISED,)),
        DescribeColumns((X,), by=DISGUISED),
        DescribeColumns((X,), where=DISGUISED),
        PrivateDescribe(DescribeColumns((DISGUISED,)), 1.0),
        Survival(call_of(Function.SURV, X, DISGUISED), ()),
        Survival(SURV, (DISGUISED,)),
        Survival(SURV, (), where=DISGUISED),
        Moments((DISGUISED,), (1,)),
        Moments((X,), (1,), required=(DISGUISED,)),
        EvaluateModel(FIT, (0.0, 0.0), (), (("FALSE", "TRUE"),), "abc", ()),
    ],
)
def test_a_name_hides_no_expression_from_the_operator_and_needs_revision_3(task):
    assert "pay == 41250" in task.describe()
    assert task.revision == 3


def test_a_name_changes_nothing_of_what_is_conventional():
    assert spell(DISGUISED) == "female"
    assert unusual_parts(DescribeColumns((named(parse_expression("sin(x)"), "x"),)))
    assert not has_own_numbers(DescribeColumns((named(call_of(Function.FACTOR, X), "x", ["b", "a"]),)))


def test_a_name_is_only_text_and_names_one_variable():
    plain = call_of(Function.IDENTITY, X)
    for extra in ({".name": Y}, {".name": Text("")}, {".name": Text("a"), ".levels": Number(1.0)}, {".levels": Y}):
        with pytest.raises(SmrError):
            check_expression(plain.with_arguments(extra))
    with pytest.raises(SmrError, match="one name"):
        Fit(replace(FORMULA, variables=(named(X, "y"),)))
