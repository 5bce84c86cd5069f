"""A party's factors: which labels may be told, and which of their counts."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from smr_client.design.people import Headcount, distinct
from smr_client.disclosure.special_rules import may_tell_label
from smr_client.disclosure.suppression import second_level, withheld_cells
from smr_client.work.label_counts import count_labels, label_length, reveal_labels
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Bools, Floats
from smr_common.errors import SmrError
from smr_common.formula.labels import is_number_label
from smr_common.formula.levels import fixed_levels, order_levels, order_source
from smr_common.formula.naming import listed_levels
from smr_common.formula.orders import OrderConflict, merge_orders
from smr_common.formula.signatures import columns_of
from smr_common.formula.tree import Expr

Order = Callable[[Collection[str]], list[str]]  # As `natural_order` for one factor.


@dataclass(frozen=True)
class Labels:
    people: dict[str, int]  # Of each label that may be told.
    second: str | None = None  # The one whose count is withheld to cover those that may not.
    neighbours: frozenset[tuple[str, str]] = frozenset()  # Where the labels have an order.

    @property
    def counted(self) -> list[str]:
        return [label for label in self.people if label != self.second]


def count_of(headcount: Headcount, labels: Collection[str]) -> tuple[int, int]:
    """Return the rows, and the distinct people, that have any of the labels."""
    held = [label for label in labels if label in headcount.rows]
    rows = sum(headcount.rows[label] for label in held)
    if headcount.units is None or not held:
        return rows, rows
    return rows, len(distinct(np.concatenate([headcount.units[label] for label in held])))


def natural_order(expr: Expr, declared: Sequence[str], labels: Collection[str]) -> list[str]:
    """Return the labels in their order, or none if that is only the alphabet's.

    A neighbour tells roughly where a rare value lies. With several columns, that could be made to tell of another.
    """
    is_ordered = declared or fixed_levels(expr) or listed_levels(expr) or all(map(is_number_label, labels))
    if is_ordered and len(set(columns_of(expr))) == 1:
        with suppress(SmrError):
            return order_levels(expr, labels, {order_source(expr): declared}.get)
    return []


def common_labels(step: Step, factors: Sequence[Headcount], orders: Sequence[Order]) -> list[Labels | None]:
    """Take the site's own counts, and return the party's labels; None for a factor with too many."""
    rules, own = step.rules, [factor.people for factor in factors]
    least, name = rules.min_cell_rows, f"of {rules.min_cell_rows} people and {rules.max_levels} levels"
    if step.party.pooled:
        hashed = count_labels(step, f"labels {name}", own)
        many = [counts is None or len(counts) > rules.max_levels for counts in hashed]
        passed = [
            {code: n for code, n in (counts or {}).items() if may_tell_label(rules, n, label_length(code)) and not over}
            for counts, over in zip(hashed, many, strict=True)
        ]
        found = reveal_labels(step, f"spelling of labels {name}", own, passed)
    else:
        many = [len(counts) > rules.max_levels for counts in own]
        found = [{k: n for k, n in counts.items() if may_tell_label(rules, n, len(k.encode()))} for counts in own]
    others = [count_of(factor, factor.rows.keys() - told)[1] for factor, told in zip(factors, found, strict=True)]
    sorted_labels = [sorted(told) for told in found]

    def rare_labels() -> Arrays:
        shown = () if step.party.has_older_member else map(_next_to, orders, own, sorted_labels)
        return np.array(others, dtype=np.uint64), *(votes(flags)[0] for flags in shown)

    rare, *next_to = step.total(f"rare labels {name}", rare_labels, for_job=True)
    next_to = next_to or [np.zeros((len(told) + 1, len(told))) for told in found]
    return [
        None if over else _labels(told, int(count), least, flags > 0)
        for told, count, over, flags in zip(found, rare, many, next_to, strict=True)
    ]


def _next_to(order: Order, own: Collection[str], told: Sequence[str]) -> Bools:
    """Return which of the told labels lie next to each of them, and in a last row next to a rare one of this site's."""
    place = {label: at for at, label in enumerate(told)}
    flags, ordered = np.zeros((len(told) + 1, len(told)), dtype=bool), order({*own, *told})
    for labels in (ordered, [label for label in ordered if label in place]):
        for pair in pairwise(labels):
            for one, other in (pair, pair[::-1]):
                if other in place:
                    flags[place.get(one, -1), place[other]] = True
    return flags


def _labels(people: Mapping[str, int], rare: int, least: int, next_to: Bools) -> Labels:
    labels = sorted(people)
    second = second_level(np.array([people[label] for label in labels]), rare, least, next_to[-1])
    neighbours = frozenset((labels[one], labels[other]) for one, other in np.argwhere(next_to[:-1]).tolist())
    return Labels({label: people[label] for label in labels}, None if second is None else labels[second], neighbours)


def declared_orders(
    step: Step, own: Sequence[Sequence[str]], factors: Sequence[Labels | None]
) -> list[tuple[str, ...]]:
    """List each factor's labels as the party's files order them. Where members disagree, they stay sorted."""
    told = [list(labels.people) if labels else [] for labels in factors]

    def successions() -> Iterator[Bools]:
        for order, labels in zip(own, told, strict=True):
            places = [labels.index(level) for level in order if level in labels]
            follows = np.zeros((len(labels), len(labels)), dtype=bool)
            follows[places[:-1], places[1:]] = True
            yield follows

    orders = []
    for labels, follows in zip(
        told, step.total("orders", lambda: tuple(votes(f)[0] for f in successions())), strict=True
    ):
        order: list[str] = []
        with suppress(OrderConflict):
            order = merge_orders({str(pair): [labels[at] for at in pair] for pair in np.argwhere(follows).tolist()})
        orders.append(tuple(dict.fromkeys([*order, *labels])))
    return orders


def own_table(by_group: Sequence[Headcount], labels: Labels) -> Floats:
    """Return the site's rows and people, as (2, groups, counted levels + 1). The last level is all the others."""
    counted = labels.counted
    table = np.zeros((2, len(by_group), len(counted) + 1))
    for group, own in enumerate(by_group):
        people: Counter[str] = own.people
        table[:, group, :-1] = [[counts[label] for label in counted] for counts in (own.rows, people)]
        table[:, group, -1] = count_of(own, own.rows.keys() - counted)
    return table


def told_counts(table: Floats, labels: Labels, least: int) -> tuple[dict[str, Floats], Floats]:
    """Take the party's table. Return each counted label's rows by group, and the people of the cells that are told."""
    rows, people = table
    columns = [*labels.counted, labels.second]
    beside = np.array([[(one, other) in labels.neighbours for other in columns] for one in columns])
    hidden = withheld_cells(people, least, beside)[:, :-1]
    counts = np.where(hidden, np.nan, rows[:, :-1])
    return dict(zip(labels.counted, counts.T, strict=True)), people[:, :-1][~hidden]
