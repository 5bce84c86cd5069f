"""What models share that a party answers with the sums of one block: its groups, round 1, and a release's checks."""

from collections.abc import Callable, Sequence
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
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Cells, Evidence, Load, SquaredLoad
from smr_client.pipeline.groups import Groups, labels_of
from smr_client.pipeline.model_rows import ModelRows
from smr_client.pipeline.model_work import ModelWork
from smr_client.pipeline.pool_survey import votes
from smr_client.pipeline.step import Step
from smr_client.pipeline.work import bad_request
from smr_common.arrays import Arrays, Floats
from smr_common.choices import FamilyName
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.likelihood_sums import START, StartSums, shapes_of
from smr_common.protocol.messages import Plan, Query, Sums
from smr_common.refusals import Code, Refusal
from smr_common.statistics.links import LINKS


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
        return [], []

    def describe(self, step: Step) -> Release:
        release = super().describe(step)
        release.review(step.rules)
        cells, loads = self.group_evidence(step)
        people = np.array([float(self.survey(step).people)])
        step.rules.check(Evidence(rows=people, cells=cells, loads=loads, leverage=None))
        return release

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        plan = self.plan_to_rehearse(step, min_block_rows)
        return [self.answer(Query(plan, 1, START), step)] if plan else []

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
            return Addends(
                (np.sum(grams, axis=0), *map(np.zeros, shapes_of(START, rows.design.p)[1:])), ByPerson.join(people)
            )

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
        nothing = Addends(tuple(map(np.zeros, shapes_of(query.subject, rows.design.p))), ByPerson.join([], 2))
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
