"""An orthonormal basis of a span of sketches, which grows by block Gram-Schmidt with reorthogonalisation.

In a pool each member keeps its own buckets of the basis, and only inner products are added up. A Gram matrix
settles only the directions that it shows well. The rest are projected and measured again, down to near rounding.
"""

from dataclasses import dataclass

import numpy as np

from smr_client.guard.adding import Adding, exponents
from smr_common.arrays import Floats

_TOLERANCE = 1e-12  # A unit vector whose residual is shorter lies in the span.
_WELL_SHOWN = 1e-6  # Of the largest eigenvalue.
_BATCH = 128
_MOST_TURNS = 24
_LIFT = 2.0**80  # A pool adds in fixed point. This keeps the squares of the least residuals well above its last bit.


@dataclass(frozen=True)
class Span:
    blocks: tuple[Floats, ...]  # Each is (directions, buckets). Spans share the blocks that they have in common.
    leverage: Floats  # Of each bucket.

    @classmethod
    def empty(cls, buckets: int) -> "Span":
        return cls((), np.zeros(buckets))

    @property
    def rank(self) -> int:
        return sum(map(len, self.blocks))

    def extended(self, sketches: Floats) -> Adding["Span"]:
        """Return the span with `sketches`, which are (vectors, buckets)."""
        if not len(sketches):
            return self
        powers = yield from exponents(np.abs(sketches).max(axis=1, initial=0))
        scaled = np.ldexp(sketches, -powers[:, None] + 48)
        (squares,) = yield (np.einsum("ij,ij->i", scaled, scaled),)
        units = scaled[squares > 0] / np.sqrt(squares[squares > 0, None])
        span = self
        for start in range(0, len(units), _BATCH):
            span = yield from span._with(units[start : start + _BATCH])
        return span

    def _with(self, rest: Floats) -> Adding["Span"]:
        found, leverage = np.zeros((0, len(self.leverage))), self.leverage
        for _ in range(_MOST_TURNS):
            blocks, upper = (*self.blocks, found), np.triu_indices(len(rest))
            along, packed = yield _LIFT * np.hstack([rest @ b.T for b in blocks]), _LIFT * (rest @ rest.T)[upper]
            along, gram = along / _LIFT, np.zeros((len(rest), len(rest)))
            gram[upper] = gram[upper[::-1]] = packed / _LIFT
            if (largest := gram.diagonal().max()) < _TOLERANCE**2:
                break
            for block, part in zip(blocks, np.split(along, np.cumsum([*map(len, blocks)])[:-1], axis=1), strict=True):
                rest = rest - part @ block
            gram -= np.array([(along * row).sum(axis=1) for row in along])
            least = max(_WELL_SHOWN * largest, 4 * np.square(along).sum(), _TOLERANCE**2)
            to_new, to_rest = _pivoted_cholesky(gram, least)
            new, rest = to_new @ rest, to_rest @ rest
            found, leverage = np.vstack([found, new]), leverage + np.square(new).sum(axis=0)
            if not len(rest) or largest < 100 * _TOLERANCE**2:
                break
        return Span(_gathered([*self.blocks, found]), leverage) if len(found) else self


def _pivoted_cholesky(gram: Floats, least: float) -> tuple[Floats, Floats]:
    """Return the combinations that are orthonormal under `gram`, and those left with squares of at most `least`.

    Members must get the very same bits from the same totals, which LAPACK does not promise across machines.
    """
    combinations, new, left = np.eye(len(gram)), [], np.ones(len(gram), dtype=bool)
    while left.any() and (square := gram.diagonal()[pivot := np.where(left, gram.diagonal(), -1).argmax()]) > least:
        left[pivot] = False
        new.append(combinations[pivot] / np.sqrt(square))
        combinations = combinations - np.outer(gram[pivot] / square, combinations[pivot])
        gram = gram - np.outer(gram[pivot], gram[pivot]) / square
    return np.reshape(new, (len(new), len(gram))), combinations[left]


def _gathered(blocks: list[Floats]) -> tuple[Floats, ...]:
    """Join the last blocks while they are of a size, so that there are few and each is seldom copied."""
    while len(blocks) > 1 and len(blocks[-2]) < min(_BATCH, 2 * len(blocks[-1])):
        blocks[-2:] = [np.vstack(blocks[-2:])]
    return tuple(blocks)
