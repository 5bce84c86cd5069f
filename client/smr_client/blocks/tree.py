"""The default partition: split the standardised feature with most variance at its mean, level by level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smr_client.blocks.kmeans import spread
from smr_common.arrays import Floats, Ints

_SPARE_LEVELS = 4  # Each level costs a pass over all rows, so a lopsided tree stops short of its blocks.
_TRIES = 3
# A level whose nodes all test one feature is three times as quick to apply. So they do, if that feature has
# at least this share of the variance that each node's own best would have.
_NEARLY = 0.75
_TILE = 2**14


@dataclass(frozen=True)
class _Level:
    """Node n sends a row to node 2n of the next level, or to 2n + 1 if `feature[n]` is over `threshold[n]`."""

    feature: Ints
    threshold: Floats  # Infinite for a node that does not split.


@dataclass(frozen=True)
class Tree:
    levels: list[_Level]

    @classmethod
    def learn(cls, features: Floats, blocks: int, allowed: Callable[[Ints], bool]) -> "Tree":
        """`allowed` says whether some rows of the sample could be a block."""
        points = np.ascontiguousarray(((features - features.mean(axis=1)[:, None]) / spread(features)[:, None]).T)
        levels: list[_Level] = []
        nodes: dict[int, Ints] = {0: np.arange(len(points))}
        deepest = blocks.bit_length() + _SPARE_LEVELS
        while nodes and blocks > 1 and len(levels) < deepest:
            variances = {node: _variance(points.take(rows, axis=0)) for node, rows in nodes.items()}
            stacked = np.array(list(variances.values()))
            common = int(stacked.sum(axis=0).argmax())
            shared = bool(stacked[:, common].sum() >= _NEARLY * stacked.max(axis=1).sum())
            level = _Level(np.full(2 ** len(levels), common), np.full(2 ** len(levels), np.inf))
            parents, nodes = sorted(nodes.items(), key=lambda entry: -len(entry[1])), {}
            for node, rows in parents:
                best = np.argsort(-variances[node], kind="stable")[:_TRIES].tolist()
                for column in [common] * shared + best if blocks > 1 else ():
                    values = features[column].take(rows)
                    high = values > (mean := values.mean())
                    halves = rows[~high], rows[high]
                    if all(len(half) and allowed(half) for half in halves):
                        level.feature[node], level.threshold[node] = column, mean
                        nodes |= dict(enumerate(halves, 2 * node))
                        blocks -= 1
                        break
            levels += [level] * bool(nodes)
        return cls(levels)

    def assign(self, features: Floats) -> Ints:
        count = features.shape[1]
        flat = np.ascontiguousarray(features).ravel()
        mixed = [level.feature * count if np.ptp(level.feature) else None for level in self.levels]
        keys = np.empty(count, dtype=np.min_scalar_type(2 ** len(self.levels) - 1))
        for start in range(0, count, _TILE):
            tile = features[:, start : start + _TILE]
            node = np.zeros(tile.shape[1], dtype=keys.dtype)
            for level, firsts in zip(self.levels, mixed, strict=True):
                index = node.astype(np.intp)
                if firsts is None:
                    values = tile[level.feature[0]]
                else:
                    values = flat.take(
                        firsts.take(index, mode="wrap") + np.arange(start, start + len(node)), mode="wrap"
                    )
                node += node
                node += values > level.threshold.take(index, mode="wrap")
            keys[start : start + _TILE] = node
        return keys


def _variance(points: Floats) -> Floats:
    mean = np.ones(len(points)) @ points / len(points)
    return np.asarray(np.einsum("ij,ij->j", points, points) / len(points) - mean * mean)
