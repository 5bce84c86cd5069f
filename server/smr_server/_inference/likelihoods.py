"""Parties' likelihood sums, each about its own means, in one well-conditioned basis."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.errors import SmrError
from smr_common.protocol.likelihood_sums import START, StartSums
from smr_common.protocol.messages import Query, Sums
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel

_OF_SPREAD, _OF_SIZE = 1e-12, 1e-22  # Squared: a column is aliased if the earlier ones leave less than this.


@dataclass(frozen=True)
class Basis:
    """beta = root @ gamma, where the columns of X @ root are orthonormal under the prior weights."""

    starts: dict[str, StartSums]
    centre: Floats  # The pooled means of (x, z).
    gram: Floats  # Of (x, z) about the centre.
    centred_root: Floats
    estimable: Bools

    @property
    def root(self) -> Floats:
        return self.root_about(np.zeros(len(self.estimable)))

    def root_about(self, shift: Floats) -> Floats:
        """Return the root for coefficients of the columns less `shift`."""
        root = self.centred_root.copy()
        root[0] += (shift - self.centre[:-1]) @ self.centred_root
        return root

    def least_squares(self) -> Floats:
        """Return gamma."""
        return np.asarray((self.gram[:-1, -1] + self.centre[-1] * self.gram[:-1, 0]) @ self.centred_root)

    def flat(self) -> Floats:
        """Return the gamma whose linear predictor is nearest to the mean of z."""
        return np.asarray(self.centre[-1] * self.gram[:-1, 0] @ self.centred_root)

    def pooled(self, products: Mapping[str, Floats]) -> Floats:
        """Add each party's cross-products of (x, z) about the centre."""
        return _pooled(self.starts, self.centre, products)

    def total(self, name: str) -> float:
        return sum(float(getattr(start, name)[0]) for start in self.starts.values())


def _pooled(starts: Mapping[str, StartSums], centre: Floats, products: Mapping[str, Floats]) -> Floats:
    total = np.zeros(())
    for name, own in products.items():
        gap = starts[name].shift - centre
        moved = own + own[..., :, :1] * gap
        total = total + moved + gap[:, None] * moved[..., :1, :]
    return total


def _orthonormal(gram: Floats, centre: Floats) -> tuple[Floats, Bools]:
    """Keep columns from the left while they add something, as R does."""
    p = len(gram)
    root, estimable, rank = np.zeros((p, p)), np.zeros(p, dtype=bool), 0
    for index in range(p):
        column = np.eye(1, p, index)[0]
        for _ in range(2):  # The second projection removes the rounding error of the first.
            column = column - root[:, :rank] @ (gram @ column @ root[:, :rank])
        left = float(column @ gram @ column)
        if left > max(_OF_SPREAD * gram[index, index], _OF_SIZE * centre[index] ** 2 * gram[0, 0]):
            root[:, rank], estimable[index] = column / np.sqrt(left), True
            rank += 1
    if not rank:
        raise SmrError("aliased", "Every column of the model is zero. Check the terms.")
    return root[:, :rank], estimable


def first_round(model: AgreedModel, parties: Parties) -> Dialogue[Basis]:
    answers = yield from parties.require(Query(model.plan, 1, START), Sums)
    return basis_of({name: StartSums(*sums.arrays) for name, sums in answers.items()})


def basis_of(starts: dict[str, StartSums]) -> Basis:
    if min(start.weight[0] for start in starts.values()) <= 0:
        raise SmrError("rejected", "A site sent a weight that is not positive. Ask its operator to read its log.")
    centre = np.average([s.shift for s in starts.values()], axis=0, weights=[s.weight[0] for s in starts.values()])
    gram = _pooled(starts, centre, {name: start.gram for name, start in starts.items()})
    return Basis(starts, centre, gram, *_orthonormal(gram[:-1, :-1], centre[:-1]))
