"""The default partition: split the standardised feature with most variance at its mean, level by level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smr_client.blocks.neighbours import spread
from smr_common.arrays import Floats, Ints

_SPARE_LEVELS = 4  # Each level costs a pass over all rows, so a lopsided tree stops short of its blocks.
_TRIES = 3
_TILE = 2**13


@dataclass(frozen=True)
class Tree:
    """Node n sends a row to `child[n]`, or to the next node if the row's `feature[n]` is over `threshold[n]`.

    A leaf is its own child, with an infinite threshold.
    """

    feature: Ints
    threshold: Floats
    child: Ints
    depth: int

    @classmethod
    def learn(cls, features: Floats, blocks: int, allowed: Callable[[Ints], bool]) -> "Tree":
        """`allowed` says whether some rows of the sample could be a block."""
        scale = spread(features) ** 2
        feature, threshold, child = [0], [np.inf], [0]
        level = [(0, np.arange(features.shape[1]))]
        leaves, depth = 1, 0
        while level and leaves < blocks and depth < blocks.bit_length() + _SPARE_LEVELS:
            level, parents = [], sorted(level, key=lambda entry: -len(entry[1]))
            for node, rows in parents:
                if leaves == blocks:
                    break
                values = features.take(rows, axis=1)
                variance = values.var(axis=1) / scale
                for column in np.argsort(-variance, kind="stable")[:_TRIES].tolist():
                    mean = values[column].mean()
                    high = values[column] > mean
                    halves = rows[~high], rows[high]
                    if all(len(half) and allowed(half) for half in halves):
                        feature[node], threshold[node], child[node] = column, mean, len(child)
                        level += enumerate(halves, len(child))
                        feature += [0, 0]
                        threshold += [np.inf, np.inf]
                        child += [len(child), len(child) + 1]
                        leaves += 1
                        break
            depth += bool(level)
        return cls(np.array(feature), np.array(threshold), np.array(child), depth)

    def assign(self, features: Floats) -> Ints:
        count = features.shape[1]
        flat, first = np.ascontiguousarray(features).ravel(), self.feature * count
        keys = np.empty(count, dtype=np.min_scalar_type(len(self.child)))
        for start in range(0, count, _TILE):
            rows = np.arange(start, min(start + _TILE, count))
            node: Ints = np.zeros(len(rows), dtype=np.intp)
            for _ in range(self.depth):
                places = first.take(node, mode="clip")
                places += rows
                high = flat.take(places, mode="clip") > self.threshold.take(node, mode="clip")
                node = self.child.take(node, mode="clip")
                node += high
            keys[start : start + _TILE] = node
        return keys
