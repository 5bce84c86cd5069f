"""The GLM on one round's representatives, which stands in for the GLM on the pooled rows."""

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.errors import SmrError
from smr_common.protocol.messages import SITE_WIDE, Representatives
from smr_common.statistics.glm import Glm
from smr_common.statistics.scoring import DenseDesign, fisher_scoring, flat_start

# A column is aliased if the earlier ones leave less than this of its spread, or of its size. Sites work
# with sums of squares, which cannot resolve more.
_OF_SPREAD, _OF_SIZE = 1e-6, 1e-11


class Surrogate:
    """Coefficients are always (p,), with 0 for a column that is not `estimable`."""

    def __init__(self, glm: Glm, table: Representatives, estimable: Bools | None = None) -> None:
        self.glm = glm
        self.table = table.select(table.weight > 0)
        self.estimable = np.ones(table.x.shape[1], dtype=bool) if estimable is None else estimable
        self._factored: tuple[bytes, Floats] = b"", np.zeros(0)

    def flat_beta(self, intercept: bool, mean: float) -> Floats:
        """Return coefficients that give every row about the mean response."""
        blocks = self.table.select(self.table.block != SITE_WIDE)
        eta, records = self.glm.link(mean), blocks.records.astype(np.float64)
        if not intercept:
            return flat_start(DenseDesign(blocks.x * self.estimable), records, blocks.offset, eta)
        beta = np.zeros(blocks.x.shape[1])
        beta[0] = eta - np.average(blocks.offset, weights=records)
        return beta

    def weights(self, beta: Floats) -> tuple[Floats, Floats]:
        """Return the working weights and the score weights."""
        table = self.table
        with np.errstate(all="ignore"):
            mu, w, r = self.glm.weights(table.x @ beta + table.offset, table.y, table.weight)
        if not (self.glm.all_valid(mu) and np.isfinite(w).all() and np.isfinite(r).all()):
            raise out_of_domain()
        return w, r

    def score(self, beta: Floats) -> Floats:
        return np.asarray(self.weights(beta)[1] @ self.table.x * self.estimable)

    def _triangle(self, beta: Floats) -> Floats:
        """Return R with R'R the information. Forming the information itself would square its condition."""
        key = beta.tobytes() + self.estimable.tobytes()
        if self._factored[0] != key:
            weighted = self.table.x[:, self.estimable] * np.sqrt(self.weights(beta)[0])[:, None]
            self._factored = key, np.asarray(np.linalg.qr(weighted, mode="r"))
        return self._factored[1]

    def drop_aliased(self, beta: Floats, intercept: bool) -> None:
        """Keep columns from the left while they add something, as R does."""
        triangle = self._triangle(beta)
        basis = np.zeros((0, len(triangle)))
        for index, column in zip(np.flatnonzero(self.estimable), triangle.T, strict=True):
            rest = column
            for _ in range(2):  # The second projection removes the rounding error of the first.
                rest = rest - (basis @ rest) @ basis
            size, spread, left = map(np.linalg.norm, (column, column[int(intercept) :], rest))
            if left > max(_OF_SPREAD * spread, _OF_SIZE * size):
                basis = np.vstack([basis, rest / left])
            else:
                self.estimable[index] = False
        if not self.estimable.any():
            raise SmrError("aliased", "Every column of the model is zero. Check the terms.")

    def covariance_root(self, beta: Floats) -> Floats:
        """Return (p, rank) such that root root' is the inverse of the information."""
        triangle = self._triangle(beta)
        root = np.zeros((len(beta), triangle.shape[1]))
        try:
            root[self.estimable] = np.linalg.inv(triangle)
        except np.linalg.LinAlgError:
            raise SmrError("singular", "The information became singular. Simplify the model.") from None
        return root

    def whiten(self, beta: Floats, steps: Floats) -> Floats:
        """Return steps from beta in coordinates where the information there is the identity."""
        return np.asarray(steps[..., self.estimable] @ self._triangle(beta).T)

    def solve(self, start: Floats, iterations: int = 100) -> tuple[Floats, bool]:
        """Return the fit from `start`, and whether it settled."""
        table, root = self.table, self.covariance_root(start)
        design, offset = DenseDesign(table.x @ root), table.x @ start + table.offset
        origin = np.zeros(root.shape[1])
        step, settled = fisher_scoring(self.glm, design, table.y, table.weight, offset, origin, iterations=iterations)
        return start + root @ step, settled


def out_of_domain() -> SmrError:
    return SmrError(
        "out-of-domain",
        "No coefficients were found that keep every mean within the family's range. Try the log link or the "
        "family's default, or add an intercept.",
    )
