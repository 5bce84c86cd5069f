"""What models share that a party answers with the sums of one block: its groups, round 1, and a release's checks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from smr_client.blocks.building import response_sums
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import frame_of
from smr_client.design.people import ByPerson
from smr_client.design.pieces import Piece
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard
from smr_client.disclosure.releases import DescriptionRelease, Release, SumsRelease
from smr_client.disclosure.special_rules import cluster_evidence
from smr_client.evidence import Cells, Evidence, Load, SquaredLoad
from smr_client.work.base import bad_request
from smr_client.work.groups import Groups, labels_of
from smr_client.work.model_rows import ModelRows
from smr_client.work.model_work import Fact, ModelWork
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.choices import FamilyName
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.kinds.registry import form_of
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.likelihood_sums import DERIVATIVES, START, StartSums
from smr_common.protocol.messages import Plan, Planned, Query, Summary, Sums
from smr_common.refusals import Code, Refusal
from smr_common.statistics.links import LINKS
from smr_common.statistics.scoring import inverse_root


@dataclass(frozen=True)
class Addends:
    """A site's own sums, with what the rules need to know of them."""

    sums: Arrays
    people: ByPerson  # Two loads: the weights, and the absolute residuals.
    squares: float = 0.0  # Of the groups' scores.
    largest_square: float = 0.0


class LikelihoodWork(ModelWork):
    counts_people = True

    @property
    def grouping(self) -> Expr | None:
        return next(iter(self.task.formula.groups), self.task.cluster)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.model, self.pieces, self.table.executor, self.table.has_units)

    def group_evidence(self, step: Step) -> tuple[list[Cells], list[Load]]:
        """Return what the rules ask of the groups, whatever the coefficients."""
        if self.task.cluster is None or self.is_one_cluster(step):
            return [], []
        return cluster_evidence(spell(self.task.cluster), self.groups.census(step), self.groups.rows)

    def is_one_cluster(self, step: Step) -> bool:
        """Such a site sends the square of its own score, which any fit tells."""
        return self.groups.census(step).groups == 1 and not step.party.pooled

    def describe(self, step: Step) -> DescriptionRelease:
        release = super().describe(step)
        cells, loads = self.group_evidence(step)
        people = np.array([float(self.survey(step).people)])
        step.rules.check(Evidence(rows=people, cells=cells, loads=loads, leverage=None))
        return release

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        plan = self.plan_to_rehearse(step, min_block_rows)
        return [self.answer(self.first_question(plan), step)] if plan else []

    def first_question(self, plan: Plan) -> Planned:
        return Query(plan, 1, START)

    def second_question(self, plan: Plan, first: Sums) -> Planned | None:
        """Ask at the site's own least-squares estimate."""
        start = StartSums(*first.arrays)
        root = inverse_root(start.gram[:-1, :-1])
        beta: Floats = root @ (start.gram[:-1, -1] @ root)
        beta[0] += start.shift[-1] - start.shift[:-1] @ beta
        return Query(plan, 2, DERIVATIVES, (beta, np.array([0.5])))

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator[Fact]:
        if self.task.cluster:
            count, largest = len(self.groups), int(self.groups.rows.max())
            yield Fact("clusters", count, f"Clusters: {count:,}. At the end their squared scores leave, summed.")
            yield Fact("largest_cluster", largest, f"Largest cluster: {largest:,} rows. No label is sent.")

    def rows(self, step: Step, plan: Plan) -> ModelRows:
        if self._rows is None or self._rows.design.plan != plan:
            runs = labels_of if self.grouping else None
            self._rows = ModelRows(self.model, plan, self.survey(step), self.pieces, self.table, step, runs)
        return self._rows

    def start(self, query: Query, step: Step) -> Release:
        if (query.round, query.arrays) != (1, ()):
            raise bad_request(f"Round {query.round} is out of turn.")
        rows, party = self.rows(step, query.plan), step.party
        response = self.response(rows, step)
        count = np.array([self.groups.census(step).groups if self.grouping else 0.0], dtype=np.float64)

        def own() -> Addends:
            grams, people = zip(*rows.executor.map(partial(_start, response), rows.shards), strict=True)
            return Addends((np.sum(grams, axis=0), *form_of(self.task, query).zeros()[1:]), ByPerson.join(people))

        totals = np.array([response.weight]), np.array([response.likelihood_constant])
        common = StartSums(np.zeros(()), response.shift, *totals, count)
        return self.release(query, step, own, "least-squares sums for a first estimate", [*map(party.from_one, common)])

    def response(self, rows: ModelRows, step: Step) -> "Response":
        def own() -> Arrays:
            return (sum(rows.executor.map(partial(_response, rows.design), rows.pieces), np.zeros(3)),)

        step.add_along("response sums", own)
        rows.leverage(step)
        weight, total, constant = step.total("response sums", own, for_job=True)[0].tolist()
        return Response(rows.design, weight, total / weight, constant)

    def release(
        self, query: Query, step: Step, own: Callable[[], Addends], what: str, common: Sequence[Floats] = ()
    ) -> Release:
        """`own` is called only at a site with rows. `common` is added to its sums."""
        rows = self.rows(step, query.plan)
        rows.leverage(step)
        nothing = Addends(form_of(self.task, query).zeros(), ByPerson.join([], 2))
        found = step.once(f"addends {rows.tag}", lambda: _if_in_range(own) if rows.shards else nothing)
        kept = found or nothing
        # A vote, so that the aggregator does not learn at which member of a pool its coefficients fail.
        totals, invalid = step.total(
            f"loads {rows.tag}", lambda: (np.append(kept.people.totals, kept.squares), *votes([found is None]))
        )
        if invalid.any():
            raise Refusal(Code.OUT_OF_DOMAIN)
        cells, loads = self.group_evidence(step)
        loads.append(Load(spell(self.task.formula.response), totals[:2], kept.people.largest[:, 0]))
        if self.grouping:
            loads.append(SquaredLoad(spell(self.grouping), totals[2:], np.array([kept.largest_square])))
        sums = tuple(a + b for a, b in zip(kept.sums, common, strict=True)) if common else tuple(kept.sums)
        return SumsRelease(Sums(sums), rows.evidence(step, loads, cells), what, part=True)


def parameters_of(query: Query, *lengths: int) -> Arrays:
    """Return the arrays of a query, if they have these lengths."""
    if [array.shape for array in query.arrays] != [(length,) for length in lengths]:
        raise bad_request("The request has the wrong number of coefficients.")
    return query.arrays


def _if_in_range(own: Callable[[], Addends]) -> Addends | None:
    try:
        with np.errstate(all="ignore"):
            found = own()
    except Refusal as refusal:
        if refusal.reason is not Code.OUT_OF_DOMAIN:
            raise
        return None
    return found if in_range(*found.sums, found.people.totals, np.array(found.squares)) else None


def in_range(*arrays: Floats) -> bool:
    """Whether these are finite, and small enough for a pool to add up."""
    return all((np.abs(array) < LARGEST / 2**10).all() for array in arrays)


@dataclass(frozen=True)
class Response:
    """The party's response, and the variable z that stands for it in least squares."""

    design: DesignInfo
    weight: float
    mean: float
    likelihood_constant: float

    @property
    def shift(self) -> Floats:
        """Of (x, z)."""
        design = self.design
        centre = float(self._linked(np.array([self.mean]), np.ones(1))[0]) - design.shift[-1]
        return np.append(design.shift[:-1], centre * design.layout.intercept)

    def z(self, rows: Rows) -> Floats:
        return np.asarray(self._linked(rows.y, rows.prior) - self.design.offset(rows) - self.shift[-1])

    def loads(self, rows: Rows) -> list[Floats]:
        spread = self._linked(rows.y, rows.prior) - self._linked(np.full(len(rows), self.mean), rows.prior)
        return [rows.prior, rows.prior * np.abs(spread)]

    def _linked(self, y: Floats, prior: Floats) -> Floats:
        """Move the response inside the family's range first, as glm() does."""
        fit = self.design.model.fit
        if fit.family is FamilyName.GAUSSIAN:
            return y
        if fit.family.is_binomial:
            trials = np.clip(prior, 1, 1e3)
            return LINKS[fit.link].eta((trials * y + np.clip(self.mean, 1e-3, 1 - 1e-3)) / (trials + 1))
        return LINKS[fit.link].eta(y + np.clip(self.mean, 1e-3, 1) / 2)


def cross_products(gram: Floats, x_z: Floats, z_z: Floats) -> Floats:
    """Put z in the offset's place in a Gram matrix."""
    gram[-1], gram[:, -1], gram[-1, -1] = x_z, x_z, z_z
    return gram


def _start(response: Response, shard: Shard) -> tuple[Floats, ByPerson]:
    design, total, people = response.design, np.zeros(()), []
    for rows, _, _ in shard.tiles(design.tile_rows):
        matrix, z = design.matrix(rows), response.z(rows)
        weighted = rows.prior * z
        total = total + cross_products(matrix.gram(rows.prior), matrix.transposed_times(weighted), weighted @ z)
        people.append(ByPerson.of(rows.units, response.loads(rows)))
    return total, ByPerson.join(people)


def _response(design: DesignInfo, piece: Piece) -> Floats:
    frame, model = frame_of(design.model, piece), design.model
    rows = design.rows(frame)
    # Only a mixed model needs the constant, and a negative binomial's depends on theta.
    constant = response_sums(model.glm, frame, rows).likelihood_constant if model.fit.formula.groups else 0.0
    return np.array([rows.prior.sum(), rows.prior @ rows.y, constant])
