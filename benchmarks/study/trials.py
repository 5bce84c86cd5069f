"""One generated data set, and the errors of each method on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.study.comparators import full_data
from smr_client.blocks.grids import Grid
from smr_client.blocks.kmeans import SUBSET_ROWS, KMeans, spread
from smr_client.blocks.partitions import Partition, Partitioner
from smr_client.design.pieces import Piece
from smr_common.arrays import Floats, Ints
from smr_common.protocol.messages import Answer, Question, Represent
from smr_common.protocol.options import make_fit
from tests.harness.generators import main_effects, respond
from tests.harness.in_process import NO_RULES, Site, federate, piece_of

Record = dict[str, Any]
_FAMILIES = {"logit": "binomial", "cloglog": "binomial", "log": "poisson", "identity": "gaussian"}


@dataclass(frozen=True)
class Labels:
    """A partition that is worked out once, and then serves every method."""

    labels: Ints

    def assign(self, features: Floats) -> Ints:
        return self.labels


def compact(keys: Ints) -> Labels:
    distinct, labels = np.unique(keys, return_inverse=True)
    return Labels(labels.astype(np.min_scalar_type(len(distinct))))


def k_means(x: Floats, blocks: int, rng: np.random.Generator, standardise: bool = True) -> Labels:
    subset = x[:, :SUBSET_ROWS]  # The rows are in random order.
    return Labels(KMeans.learn(subset, blocks, spread(subset) if standardise else np.ones(len(x)), rng).assign(x))


def equal_depth(x: Floats, splits: int) -> Labels:
    return compact(Grid.learn(x, splits, equal_depth=True).assign(x))


class _SplittingAfresh(Site):
    """Splits its blocks by the sign of eta in every round, as the paper does and a real site must not."""

    def answer(self, question: Question) -> Answer:
        if isinstance(question, Represent) and question.round > 2:
            self.work.reduction = self.work.memory = None
        return super().answer(question)


@dataclass
class Trial:
    """Errors are root mean squares over the slopes, as in the paper, unless `with_intercept` is set."""

    label: Record
    formula: str
    link: str
    pieces: Sequence[Piece]
    truth: Floats
    design: Floats
    y: Floats
    with_intercept: bool = False

    def __post_init__(self) -> None:
        self.full, self.errors = full_data(self.link, self.design, self.y, self.truth)
        self.records: list[Record] = []
        self.note("full", self.full)

    @classmethod
    def of(cls, label: Record, link: str, x: Floats, rng: np.random.Generator, truth: Floats | None = None) -> "Trial":
        truth = np.append(0.0, np.full(len(x), 0.5)) if truth is None else truth
        design = np.vstack([np.ones(x.shape[1]), x])
        y = respond(link, truth @ design, rng)
        piece = piece_of({f"x{j + 1}": column for j, column in enumerate(x)} | {"y": y})
        return cls(label, main_effects(len(x)), link, [piece], truth, design, y)

    def note(self, method: str, beta: Floats, **more: Any) -> None:
        counted = slice(0 if self.with_intercept else 1, None)
        errors = {"true": self.truth, "full": self.full}
        self.records.append(
            self.label
            | {"method": method, "gap": float(np.abs((beta - self.full) / self.errors).max())}
            | {name: float(np.sqrt(np.mean((beta - other)[counted] ** 2))) for name, other in errors.items()}
            | more
        )

    def run(self, cells: Partition | None, afresh: bool = False, **options: Any) -> tuple[list[Floats], int]:
        """Return the estimate after each round, and the number of rounds."""
        fit = make_fit(self.formula, family=_FAMILIES[self.link], link=self.link, **options)
        site = (_SplittingAfresh if afresh else Site)("site", fit, self.pieces, NO_RULES)
        site.work.partitioner = Partitioner({0: cells}) if cells else None
        result = federate(fit, [site])
        asked = [q.beta for q, _ in site.answers if isinstance(q, Represent) and q.beta is not None]
        return [*asked, np.array([row["estimate"] for row in result["coefficients"]])], result["rounds"]

    def representatives(self, name: str, cells: Partition | None, afresh: bool = True, **options: Any) -> None:
        """Note mr, smr and smr-exact on one partition. smr starts from mr, so one run gives both."""
        betas, _ = self.run(cells, afresh, method="smr", **options)
        self.note(f"{name} mr", betas[0])
        self.note(f"{name} smr", betas[-1])
        betas, rounds = self.run(cells, **options)
        self.note(f"{name} smr-exact", betas[-1], rounds=rounds)
