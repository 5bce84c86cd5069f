"""What models share that a party answers with the sums of one block: its groups, round 1, and a release's checks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from smr_client.blocks.building import response_sums
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import frame_of
from smr_client.design.pieces import Piece
from smr_client.design.rows import Rows
from smr_client.disclosure.releases import DescriptionRelease, Release, SumsRelease
from smr_client.disclosure.special_rules import cluster_evidence
from smr_client.evidence import Cells, Evidence, Load
from smr_client.reducer import Reduced, Reducer
from smr_client.work.base import bad_request
from smr_client.work.groups import Groups, labels_of
from smr_client.work.model_rows import ModelRows
from smr_client.work.model_work import Fact, ModelWork
from smr_client.work.party_sums import PartySums
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.choices import FamilyName
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.kinds.registry import form_of
from smr_common.protocol.likelihood_sums import DERIVATIVES, START, StartSums
from smr_common.protocol.messages import Plan, Planned, Query, Summary, Sums
from smr_common.refusals import Code, Refusal
from smr_common.statistics.links import LINKS
from smr_common.statistics.scoring import inverse_root

_OLDER_LOADS = ("weights", "residuals", "groups")


class LikelihoodWork(ModelWork):
    counts_people = True
    _response: tuple[str, Reduced] | None = None

    @property
    def name(self) -> str:
        return spell(self.task.formula.response)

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

    def with_meat(self, step: Step, scores: Floats, sums: Reduced, information: Floats) -> Reduced:
        """Add the clusters' squared scores. A share is measured against the information, so units do not matter."""
        assert self.task.cluster
        holders = np.arange(len(scores)) - self.is_one_cluster(step)
        root, label = inverse_root(information), spell(self.task.cluster)
        found = sums.with_groups("groups", holders, np.ones(len(scores)), scores, scores, root=root, label=label)
        return found.derived(lambda own: {"meat": own["groups"]})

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
        totals = {"weight": np.array([response.weight]), "likelihood_constant": np.array([response.constant])}

        def own() -> Reduced:
            found = rows.reduced(partial(_start, response)) | self._own_response(rows) if rows.shards else Reduced()
            return found.derived(lambda _: {name: party.from_one(total) for name, total in totals.items()})

        what = "least-squares sums for a first estimate"
        return self.release(query, step, own, what, shift=response.shift, groups=count)

    def response(self, rows: ModelRows, step: Step) -> "Response":
        def own() -> Arrays:
            sums = self._own_response(rows).sums
            return (np.concatenate([sums.get(name, [0.0]) for name in ("weight", "response", "likelihood_constant")]),)

        step.add_along("response sums", own)
        rows.leverage(step)
        weight, total, constant = step.total("response sums", own, for_job=True)[0].tolist()
        return Response(rows.design, weight, total / weight, constant)

    def _own_response(self, rows: ModelRows) -> Reduced:
        if self._response is None or self._response[0] != rows.tag:
            self._response = rows.tag, Reduced.join(rows.executor.map(partial(_response, rows.design), rows.pieces))
        return self._response[1]

    def release(self, query: Query, step: Step, own: Callable[[], Reduced], what: str, **common: Floats) -> Release:
        """`own` gives the site's sums by their declared names, and `common` has what every member knows."""
        rows = self.rows(step, query.plan)
        rows.leverage(step)
        found = step.once(f"addends {rows.tag}", partial(_if_valid, own))
        sums = PartySums.of(step, f"loads {rows.tag}", found, self.name, _OLDER_LOADS)
        cells, loads = self.group_evidence(step)
        told = sums.told(step, form_of(self.task, query), **common)
        return SumsRelease(told, rows.evidence(step, loads, cells), what, part=True)


def parameters_of(query: Query, *lengths: int) -> Arrays:
    """Return the arrays of a query, if they have these lengths."""
    if [array.shape for array in query.arrays] != [(length,) for length in lengths]:
        raise bad_request("The request has the wrong number of coefficients.")
    return query.arrays


def _if_valid(own: Callable[[], Reduced]) -> Reduced | None:
    try:
        with np.errstate(all="ignore"):
            return own()
    except Refusal as refusal:
        if refusal.reason is not Code.OUT_OF_DOMAIN:
            raise
        return None


@dataclass(frozen=True)
class Response:
    """The party's response, and the variable z that stands for it in least squares."""

    design: DesignInfo
    weight: float
    mean: float
    constant: float  # Of the likelihood.

    @property
    def shift(self) -> Floats:
        """Of (x, z)."""
        design = self.design
        centre = float(self._linked(np.array([self.mean]), np.ones(1))[0]) - design.shift[-1]
        return np.append(design.shift[:-1], centre * design.layout.intercept)

    def z(self, rows: Rows) -> Floats:
        return np.asarray(self._linked(rows.y, rows.prior) - self.design.offset(rows) - self.shift[-1])

    def add_products(self, sums: Reducer, rows: Rows, name: str, *at: int) -> Floats:
        """Add the cross-products of (x, z) under the prior weights, and return the weights times z."""
        prior, z, x = rows.prior, self.z(rows), slice(-1)
        spread = self._linked(rows.y, prior) - self._linked(np.full(len(rows), self.mean), prior)
        sums.watch("weights", prior)
        sums.watch("residuals", prior * spread)
        sums.add(name, prior, 2, (*at, x, x))
        sums.add(name, weighted := prior * z, 1, (*at, x, -1))
        sums.add(name, weighted * z, 0, (*at, -1, -1))
        return np.asarray(weighted)

    def _linked(self, y: Floats, prior: Floats) -> Floats:
        """Move the response inside the family's range first, as glm() does."""
        fit = self.design.model.fit
        if fit.family is FamilyName.GAUSSIAN:
            return y
        if fit.family.is_binomial:
            trials = np.clip(prior, 1, 1e3)
            return LINKS[fit.link].eta((trials * y + np.clip(self.mean, 1e-3, 1 - 1e-3)) / (trials + 1))
        return LINKS[fit.link].eta(y + np.clip(self.mean, 1e-3, 1) / 2)


def _start(response: Response, design: DesignInfo, rows: Rows) -> Reduced:
    sums = Reducer(rows.units, design.matrix(rows), {"gram": (design.p + 1,) * 2}, columns=slice(-1))
    response.add_products(sums, rows, "gram")
    return sums.done()


def _response(design: DesignInfo, piece: Piece) -> Reduced:
    frame, model = frame_of(design.model, piece), design.model
    # Only a mixed model needs the constant, and a negative binomial's depends on theta.
    return response_sums(model.glm, frame, design.rows(frame), constant=bool(model.fit.formula.groups))
