"""The rules that only some kinds of job meet: on groups, risk sets, sets of rows and labels. No I/O.

They take the party's counts, and either refuse, give evidence for `Rules.check`, or say what must be withheld. A kind
asks as soon as it has the counts, so that a pool's members do not go on to add up sums that could not leave.
"""

from dataclasses import dataclass

import numpy as np

from smr_client.evidence import Cells, Load, SquaredLoad
from smr_client.rules import Rules, over_a_few
from smr_common.arrays import Floats, Ints
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function
from smr_common.limits import LIMITS
from smr_common.protocol.fit import Fit
from smr_common.refusals import Code, Refusal


@dataclass(frozen=True)
class GroupCounts:
    """Of the party's groups or clusters."""

    groups: int
    squared_rows: float  # The sum of each group's rows, squared.
    people_by_size: Floats  # The people in groups of 1, 2, ... rows.

    def lone_people(self, rules: Rules) -> int:
        """Return the people in groups of a size that hardly anyone else's group has."""
        return int(self.people_by_size[rules.small_cells(self.people_by_size)].sum())


def cluster_evidence(name: str, counts: GroupCounts, own_sizes: Floats) -> tuple[list[Cells], list[Load]]:
    """Against --robust, the sandwich differs only by the people in clusters of several rows."""
    cells = Cells(name, np.array([counts.groups, counts.people_by_size[1:].sum()]))
    return [cells], [SquaredLoad(name, np.array(counts.squared_rows), np.square(own_sizes).max(initial=0.0))]


def random_intercept_cells(rules: Rules, fit: Fit, counts: GroupCounts, people: int) -> list[Cells]:
    """A party that is one group tells no more than in any fit. Of two groups, each could be worked out."""
    name = spell(fit.formula.groups[0])
    cells = [Cells(name, np.array([float(counts.groups)]))] if counts.groups > 1 else []
    many = not fit.integrates and over_a_few(counts.lone_people(rules), people)
    if rules.lone_rows == "none" or (rules.lone_rows == "few" and (many or _may_aim_at_small_groups(fit))):
        cells.append(Cells(name, counts.people_by_size))
    return cells


def _may_aim_at_small_groups(fit: Fit) -> bool:
    """A linear model's sums can be split by the groups' sizes. A size must then not pick out a known person."""
    (grouping,), is_linear = fit.formula.groups, not fit.integrates
    if isinstance(grouping, Call) and grouping.function is Function.SITE:
        return is_linear
    chosen = fit.where is not None and not _asks_for_complete_rows(fit.where)
    return not _is_plain(grouping) or (is_linear and chosen)


def _asks_for_complete_rows(where: Expr) -> bool:
    match where:
        case Call(Function.AND | Function.PARENTHESES, parts):
            return all(map(_asks_for_complete_rows, parts))
        case Call(Function.NOT, (Call(Function.IS_NA, (Column(),)),)):
            return True
    return False


def _is_plain(grouping: Expr) -> bool:
    """Whether the groups are those of columns as they stand."""
    if isinstance(grouping, Call) and grouping.function in (Function.FACTOR, Function.AS_FACTOR):
        return len(grouping.arguments) == 1 and _is_plain(grouping.arguments[0])
    return isinstance(grouping, Column)


def check_risk_sets(rules: Rules, name: str, compared: float, failed: float, with_event: float) -> None:
    """`compared` people share a risk set with another row, and `failed` of them have an event."""
    if rules.small_cells(np.array([failed, with_event])).any():
        raise Refusal(Code.TOO_FEW_EVENTS, name, f"{failed:.0f} of its {with_event:.0f} event(s) can be compared.")
    if 0 < compared < rules.min_block_rows:
        raise Refusal(Code.MIN_BLOCK_ROWS, name, f"Only {compared:.0f} rows share a risk set with another.")


def withheld_of_events(rules: Rules, failed: float, without_event: Floats) -> tuple[bool, bool]:
    """Return whether to withhold the count of events, and the test of proportional hazards."""
    return bool(rules.small_cells(without_event)), failed < rules.min_block_rows


def check_hazard_clusters(rules: Rules, name: str, clusters: float, any_small: bool, parameters: int) -> None:
    if rules.small_cells(np.array(clusters)):
        raise Refusal(Code.MIN_CELL_ROWS, name, f"There are only {clusters:.0f} cluster(s).")
    if any_small:  # With about as many clusters as terms, the sandwich gives each one's score.
        rules.check_design(int(clusters), parameters)


def check_curves(rules: Rules, name: str, events: Floats, others: Floats) -> None:
    """Take each group's people with an event, and those who are censored or enter late."""
    if few := int(rules.small_cells(events).sum()):
        raise Refusal(Code.TOO_FEW_EVENTS, name, f"{few} group(s) have too few events.")
    if rules.small_cells(others).any():
        raise Refusal(Code.MIN_CELL_ROWS, name, "A group has too few censored rows.")


def are_too_near(rules: Rules, rows_apart: Ints, sums: int) -> bool:
    """Two sets of rows in one job must differ by none, or by more rows than there are sums to solve for them."""
    return bool(((rows_apart > 0) & (rows_apart < max(rules.min_cell_rows, sums))).any())


def may_tell_label(rules: Rules, people: int, length: int) -> bool:
    """A label of more bytes than the limit is free text."""
    return people >= rules.min_cell_rows and length <= LIMITS.label_characters


def may_tell_filtered(rules: Rules, people: int) -> bool:
    return people >= rules.min_cell_rows


def may_tell_figures(rules: Rules, people: float) -> bool:
    """Whether a group has enough values for a mean, a deviation and a histogram."""
    return people >= max(rules.min_block_rows, rules.min_cell_rows)
