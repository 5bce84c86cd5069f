"""Step 0 of a job that applies a fitted model: check that each party's rows suit it."""

from collections.abc import Iterator, Mapping

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS, truth_of
from smr_common.formula.layout import Levels
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.protocol.applied_model import AppliedModel
from smr_common.protocol.messages import Describe, Description, Variable
from smr_common.protocol.wire.envelopes import rejected
from smr_common.runtime.display import listed
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties


def describe_rows(task: AppliedModel, parties: Parties) -> Dialogue[dict[str, Description]]:
    descriptions = yield from parties.require(Describe(), Description)
    for name, description in descriptions.items():
        _check_description(task, name, description)
    return descriptions


def model_warnings(task: AppliedModel) -> Iterator[Caution]:
    if task.mixed:
        yield WarningCode.NEW_GROUP.saying(
            "Random intercepts are taken as 0, so the predictions are those for a new group."
        )


def unseen_warnings(task: AppliedModel, descriptions: Mapping[str, Description]) -> Iterator[Caution]:
    for party, description in descriptions.items():
        if names := listed(f"`{spell(task.fit.formula.variables[place])}`" for place in description.unseen):
            yield WarningCode.UNSEEN_LEVEL.saying(
                f"{party} left out rows with a level of {names} that the fit never saw. With any that miss a value, it "
                f"dropped {description.rows_dropped:,} of {description.rows + description.rows_dropped:,}. If that is "
                "many, check the spelling of its levels with `describe`."
            )


def _check_description(task: AppliedModel, party: str, description: Description) -> None:
    formula = task.fit.formula
    if len(description.variables) != len(formula.variables):
        raise rejected(f"wrong shape: expected {len(formula.variables)} variables, got {len(description.variables)}")
    if not formula.is_survival:
        _check_variable(party, formula.response, description.response, task.response_levels)
    elif not set(description.response.levels) <= set(task.response_levels):
        raise SmrError(
            "levels",
            f"{party} codes the event as {' and '.join(description.response.levels)}, and the fit's sites as "
            f"{' and '.join(task.response_levels)}. Ask its operator to map its `codes` in dataset.yaml.",
        )
    if any(place >= len(formula.variables) for place in description.unseen):
        raise rejected("a variable that the model does not have")
    for expr, variable, levels in zip(formula.variables, description.variables, task.levels, strict=True):
        _check_variable(party, expr, variable, levels)


def _check_variable(party: str, expr: Expr, variable: Variable, levels: Levels) -> None:
    if levels == LOGICAL_LEVELS and (
        variable.kind is ColumnKind.BOOLEAN or (variable.levels and truth_of(variable.levels))
    ):
        return
    if bool(levels) != (variable.kind is ColumnKind.TEXT):
        taken = "a factor" if levels else "a number"
        raise SmrError(
            "kinds-disagree",
            f"`{spell(expr)}` is {variable.kind} at {party}, but the fit took it as {taken}. "
            "Ask its operator to set the column's `kind` or `codes` in dataset.yaml.",
        )
    if unseen := [level for level in variable.levels if level not in levels]:
        raise SmrError(
            "unseen-level",
            f"{party} has the level {unseen[0]!r} of `{spell(expr)}`, for which the fit has no coefficient. It saw: "
            f"{', '.join(levels[:20])}. Leave those rows out with --where, or the site with --sites.",
        )
