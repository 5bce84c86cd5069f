"""A pool's survey from its members' own. Each total is checked before the next, which tells more, is added up."""

import hashlib
import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.design.sketches import BUCKETS, Coverage, halves
from smr_client.design.survey import Survey, VariableSurvey
from smr_client.disclosure.subtraction import breaks_rules
from smr_client.party import ALONE, Remainder
from smr_client.work.label_counts import count_labels, label_hash, label_length, reveal_labels
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Arrays, Bools
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS, are_spellings_of_truth, look_alikes, truth_of
from smr_common.limits import LIMITS
from smr_common.refusals import Code, Refusal

_KINDS = (ColumnKind.NUMBER, ColumnKind.TEXT, ColumnKind.BOOLEAN)


def votes(flags: Bools | Sequence[object]) -> Arrays:
    """Return an addend whose total is 0 where no member has the flag, and otherwise says nothing of how many do."""
    raised = np.asarray(flags, dtype=bool)
    return (np.frombuffer(secrets.token_bytes(8 * raised.size), np.uint64).reshape(raised.shape) * raised,)


def pool_survey(own: Survey, step: Step, table: Table) -> Survey:
    """Return the party's survey, or raise `Refusal` if the pool's totals break a rule. `kept` stays the site's own."""
    if not step.party.pooled:
        return own
    mine = [own.response, *own.variables]
    flags = [[own.rows and flag for flag in (*(v.kind is kind for kind in _KINDS), v.continuous)] for v in mine]
    (rows, dropped, people), found = step.total(
        "rows and kinds",
        lambda: (np.array([own.rows, own.dropped, own.people], np.uint64), *votes(flags)),
        for_job=True,
    )
    variables = [_with_kind(v, present, v is own.response) for v, present in zip(mine, found > 0, strict=True)]

    def survey() -> Survey:
        return replace(
            own,
            pool_rows=int(rows),
            people=int(people),
            dropped=int(dropped),
            response=variables[0],
            variables=tuple(variables[1:]),
        )

    step.rules.check_survey(survey())
    counted = [place for place, variable in enumerate(variables) if not variable.continuous]
    held = [_labels(mine[place], variables[place].kind) for place in counted]
    hashed = count_labels(step, "levels", held)
    for place, counts in zip(counted, hashed, strict=True):
        variables[place] = _with_counts(variables[place], counts)
    step.rules.check_survey(survey())

    texts = [at for at, place in enumerate(counted) if variables[place].kind is ColumnKind.TEXT]
    labels = reveal_labels(step, "labels", [held[at] for at in texts], [hashed[at] or {} for at in texts])
    for at, named in zip(texts, labels, strict=True):
        variables[counted[at]] = _with_labels(variables[counted[at]], named, found[counted[at], 2] > 0, table)
    ruled = [at for at, place in enumerate(counted) if not variables[place].continuous]
    by_hash = [{label_hash(label): count for label, count in held[at].items()} for at in ruled]
    note_remainders(
        step,
        own.people,
        [here.get(code, 0) for here, at in zip(by_hash, ruled, strict=True) for code in hashed[at] or ()],
    )
    return survey()


def _with_kind(own: VariableSurvey, present: Bools, response: bool) -> VariableSurvey:
    """Members without rows have no say."""
    number, text, boolean, continuous = present
    if number and text:
        raise Refusal(Code.POOL_KINDS, own.name, "It is a number at some members and text at others.")
    kind = ColumnKind.TEXT if text else ColumnKind.BOOLEAN if boolean and not number else ColumnKind.NUMBER
    return VariableSurvey(own.name, kind, Counter(), kind is ColumnKind.NUMBER and bool(continuous or not response))


def _labels(own: VariableSurvey, kind: ColumnKind) -> dict[str, int]:
    if own.kind is ColumnKind.BOOLEAN and kind is ColumnKind.TEXT:
        return {LOGICAL_LEVELS[float(value) > 0]: count for value, count in own.counts.items()}
    return dict(own.counts)


def _with_counts(variable: VariableSurvey, counts: dict[int, int] | None) -> VariableSurvey:
    """Number the levels or values: what they are is not known yet, and for numbers never is."""
    if variable.kind is ColumnKind.NUMBER and (counts is None or len(counts) > 2):
        return replace(variable, continuous=True)
    if counts is None:
        raise Refusal(Code.MAX_LEVELS, variable.name, "It has thousands of levels in the pool.")
    if max(map(label_length, counts), default=0) > 4 * LIMITS.label_characters:
        raise Refusal(Code.LONG_LEVEL, variable.name)
    return replace(variable, counts=Counter({str(number): count for number, count in enumerate(counts.values())}))


def _with_labels(variable: VariableSurvey, counts: dict[str, int], boolean: bool, table: Table) -> VariableSurvey:
    """Members' spellings meet here for the first time, so this does what the aggregator does between sites."""
    spellings: dict[tuple[bool, bool], list[str]] = {}
    for label in counts:
        spellings.setdefault((len(label) == 1, label[:1].casefold() in "tf"), []).append(label)
    truths = truth_of(counts)
    if truths and (boolean or are_spellings_of_truth(spellings.values())):
        merged: Counter[str] = Counter()
        for label, count in counts.items():
            merged[LOGICAL_LEVELS[truths[label]]] += count
        return replace(variable, counts=merged)
    if boolean:
        raise Refusal(Code.POOL_KINDS, variable.name, "It is true or false at some members and other text at others.")
    for one, other in () if table.keeps_case(variable.name) else look_alikes(counts):
        detail = f"The pool has both {one!r} and {other!r}. Agree on `codes` or `case` in dataset.yaml."
        raise Refusal(Code.AMBIGUOUS_LEVELS, variable.name, detail)
    return replace(variable, counts=Counter(counts))


def note_remainders(step: Step, rows: int, cells: Sequence[int]) -> None:
    """Add up the counts of those members that subtraction could leave, for the gate. Give the site's own counts."""
    party = step.party
    if not any(party.histories.values()):
        return
    own = np.array([rows, *cells], dtype=np.float64)
    # What breaks a rule by itself cannot have been released alone.
    released_alone = ALONE in party.histories[party.site] and not breaks_rules(Remainder(rows, own[1:]), step.rules)
    stays = np.array(list(_stays(party.histories[party.site], party.histories.values(), released_alone)))
    (totals,) = step.total("remainders", lambda: ((stays[:, None] * own).astype(np.uint64),), for_job=True)
    party.remainders = [Remainder(total[0], total[1:]) for total in totals.astype(np.float64)]


def _stays(own: frozenset[str], histories: Iterable[frozenset[str]], released_alone: bool) -> Iterator[bool]:
    """Yield whether this member is left, for each way to subtract: an earlier pool, all of them or none."""
    pools = sorted(frozenset().union(*histories) - {ALONE})
    for subtracted in (set(), *({pool} for pool in pools), set(pools)):
        yield not subtracted & own
        yield not subtracted & own and not released_alone


def party_coverage(own: Coverage, step: Step, name: str = "coverage") -> Callable[[], Coverage]:
    """Send the site's sketches along with the next total. The result gives the party's, once that has been added."""
    addends = partial(_keyed_sketches, own, step.party.secret)
    if not step.party.pooled:
        return lambda: own
    step.add_along(name, addends)

    def total() -> Coverage:
        covered, whole = step.total(name, addends, for_job=True)
        return replace(own, covered=covered, whole=whole, pool=step.party.pool)

    return total


def _keyed_sketches(own: Coverage, secret: bytes) -> Arrays:
    """Each member keys its own, so that no other can test the total for a row."""
    stream = np.frombuffer(hashlib.shake_256(b"sketch" + secret).digest(16 * BUCKETS), np.uint64).reshape(2, BUCKETS)
    order, odd = np.argsort(stream[0]), stream[1] | np.uint64(1)
    return tuple(
        np.hstack([np.stack([counts, sums * odd])[:, order] for counts, sums in halves(sketch)])
        for sketch in (own.covered, own.whole)
    )
