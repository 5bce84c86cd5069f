"""Join the orders that several files or sites declare for one factor's levels."""

import heapq
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise


class OrderConflict(Exception):
    """No order of the levels keeps them all. Each step is a source, with two levels as it orders them."""

    def __init__(self, steps: Sequence[tuple[str, str, str]]) -> None:
        self.steps = steps

    def __str__(self) -> str:
        return ", but ".join(f"{source} puts {first!r} before {second!r}" for source, first, second in self.steps)


def merge_orders(orders: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the levels in an order that keeps each source's. What that leaves open goes by code point."""
    sorter: TopologicalSorter[str] = TopologicalSorter()
    sources: dict[tuple[str, str], str] = {}
    for source, order in sorted(orders.items()):
        levels = list(dict.fromkeys(order))
        for level in levels:
            sorter.add(level)
        for first, second in pairwise(levels):
            sorter.add(second, first)
            sources.setdefault((first, second), source)
    try:
        sorter.prepare()
    except CycleError as error:
        raise OrderConflict([(sources[pair], *pair) for pair in pairwise(error.args[1])]) from None
    merged: list[str] = []
    ready: list[str] = []
    while sorter.is_active():
        for level in sorter.get_ready():
            heapq.heappush(ready, level)
        merged.append(heapq.heappop(ready))
        sorter.done(merged[-1])
    return merged
