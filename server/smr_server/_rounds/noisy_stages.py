"""The stages of any job with --epsilon: how much noise their totals have, and the two that settle kinds and levels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import hypot

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS, are_spellings_of_truth, is_number_label, look_alikes
from smr_common.formula.layout import Levels
from smr_common.formula.levels import fixed_levels, order_levels, order_source
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.formula.usage import kind_of, unwrapped
from smr_common.protocol import label_table
from smr_common.protocol.messages import Describe, Plan, Query, Sums
from smr_common.protocol.noise_options import Bound, is_site, missing_bounds
from smr_common.protocol.privacy import Privacy
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties, add_up

_NO_PLAN = Plan((), (), 0)
_CLEAR = 4.0  # Standard deviations of the noise.


def declared_levels(expr: Expr, privacy: Privacy, sites: Sequence[str]) -> Levels:
    """Return the levels that follow from the job alone: none for a number, or if they must be found."""
    if kind_of(expr, privacy.usage.kinds) is ColumnKind.BOOLEAN:
        return LOGICAL_LEVELS
    return tuple(sorted(sites) if is_site(expr) else fixed_levels(expr) or ())


@dataclass
class NoisyStages:
    privacy: Privacy
    parties: Parties
    number: int = 0  # Of the stage that was last asked for.
    answers: dict[str, Sums] = field(default_factory=dict)  # To that stage, by party.
    warnings: list[Caution] = field(default_factory=list)

    def members(self, party: str) -> int:
        return len(self.parties.pools.get(party, (party,)))

    def noise(self, stage: int | None = None) -> list[float]:
        """Return the standard deviation of each number in each array of a stage's total; by default the last."""
        return [
            hypot(*(self.privacy.party_scale(share, self.members(party)) for party in self.answers))
            for share in self.privacy.stages[self.number if stage is None else stage].shares
        ]

    def ask(self, plan: Plan, *arrays: Floats) -> Dialogue[tuple[Floats, ...]]:
        """Return the total of the next stage."""
        self.number += 1
        query = Query(plan, self.number, self.privacy.stages[self.number].subject, arrays)
        self.answers = yield from self.parties.require(query, Sums)
        return add_up(self.answers)

    def settle_levels(self, variables: Sequence[Expr], bounds: Sequence[Bound]) -> Dialogue[tuple[Levels, ...]]:
        """Return each variable's levels. A factor has none if none is common enough to be found."""
        yield from self._test_kinds(bounds)
        sites = [site for party in self.answers for site in self.parties.pools.get(party, (party,))]
        found = yield from self._select(bounds)
        return tuple(found.get(expr) or declared_levels(expr, self.privacy, sites) for expr in variables)

    def _test_kinds(self, bounds: Sequence[Bound]) -> Dialogue[None]:
        usage = self.privacy.usage
        self.answers = yield from self.parties.require(Describe(), Sums)
        if not usage.tested:
            return
        (votes,), (noise,) = add_up(self.answers), self.noise()
        wrong = [column for column, vote in zip(usage.tested, votes, strict=True) if vote < -_CLEAR * noise]
        if numbers := [column.name for column in wrong if column in usage.unbounded]:
            raise _needs_bounds(numbers, bounds)
        for column in wrong:
            name = spell(column)
            raise SmrError(
                "response-range",
                f"In most rows the response `{name}` is not 0 or 1, true or false, yes or no. With --epsilon, name "
                f'the event, as in I({name} == "dead"). If it is mostly missing, add --complete {name}.',
            )

    def _select(self, bounds: Sequence[Bound]) -> Dialogue[dict[Expr, Levels]]:
        usage = self.privacy.usage
        if not usage.factors:
            return {}
        labels = label_table.labels_in(*(yield from self.ask(_NO_PLAN)))
        if labels is None:
            raise SmrError("levels", "The factors have too many levels for --epsilon. Merge some, or leave one out.")
        found = {}
        for index, expr in enumerate(usage.factors):
            own = sorted(label for label in labels if label.factor == index)
            texts, order = {label.text for label in own}, list(dict.fromkeys(x.text for x in own if x.rank))
            if texts and not order and unwrapped(expr) in usage.unbounded and all(map(is_number_label, texts)):
                raise _needs_bounds([spell(expr).strip("`")], bounds)
            if are_spellings_of_truth([text] for text in texts):
                texts = set(LOGICAL_LEVELS)
            found[expr] = tuple(order_levels(expr, texts, {order_source(expr): order}.get)) if texts else ()
            self.warnings += WarningCode.LOOK_ALIKES.each(
                f"The levels {one!r} and {other!r} of `{spell(expr)}` look alike, and are kept apart."
                for one, other in look_alikes(texts)
            )
        return found


def _needs_bounds(names: Sequence[str], bounds: Sequence[Bound]) -> SmrError:
    return missing_bounds(names, bounds, f"If the numbers stand for categories, write factor({names[0]}).")


def too_few_levels(expr: Expr, levels: Levels, privacy: Privacy, bounds: Sequence[Bound]) -> SmrError:
    name = spell(expr)
    text = (
        f"With this noise, {f'only the level {levels[0]!r}' if levels else 'no level'} of `{name}` is common enough "
        f"to be found. Declare its levels, as in factor({name}, levels = c(...))."
    )
    if unwrapped(expr) in privacy.usage.unbounded and not levels:
        text += f" Or is it a number? {missing_bounds([name.strip('`')], bounds).message}"
    return SmrError("levels", text)
