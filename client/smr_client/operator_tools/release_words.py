"""What leaves a site for an analysis, in plain words. They follow `smr_common/kinds/*/releases.py`."""

from collections.abc import Iterator
from typing import assert_never

from smr_client.disclosure.policy import Policy
from smr_client.operator_tools.plain_words import kind_of
from smr_client.operator_tools.quoting import people
from smr_common.choices import JobKind, Method, Robust
from smr_common.formula.bases import lacks_constants
from smr_common.formula.signatures import calls_of
from smr_common.formula.tree import Function
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.protocol.pooled_constants import degree_needed
from smr_common.study.plan import Evaluation

_PRODUCTS = "averages of the model's columns, and sums of their products"
_ROUNDS = "in each round of fitting, sums that say how well the model fits and how to improve it"


def kind_words(kind: JobKind, *, pooled: bool) -> str:
    match kind:
        case JobKind.GLM if pooled:
            return f"Sums over all rows together: totals of the outcome; {_PRODUCTS}; and {_ROUNDS}."
        case JobKind.GLM:
            return (
                "In each round of fitting, for each block of rows: its size, its averages of the model's columns, and "
                "sums of how far the model misses. For the whole site: totals of the outcome, and sums of products "
                "of the columns."
            )
        case JobKind.COX:
            return (
                f"The number of events; {_ROUNDS}; and sums that test whether effects change with time. No time of "
                "an event leaves."
            )
        case JobKind.MIXED:
            return (
                f"The number of groups; {_PRODUCTS} with each other and the outcome; and {_ROUNDS}. No group's label "
                "or own effect leaves, but the averages of a group whose size no other has may follow from the sums."
            )
        case JobKind.NEGATIVE_BINOMIAL:
            return (
                f"The {_PRODUCTS} with each other and the outcome; {_ROUNDS}; and at last one round of an ordinary "
                f"regression{', which has the size, averages and sums of each block of rows' * (not pooled)}."
            )
        case JobKind.ORDINAL:
            return (
                f"The total in each category; {_PRODUCTS}; {_ROUNDS}; and sums that test whether effects are the "
                "same from one category to the next."
            )
        case JobKind.MULTINOMIAL:
            return f"The total in each category; {_PRODUCTS}; and {_ROUNDS}."
        case JobKind.DESCRIBE:
            return (
                "For each group: exact counts of its rows, of missing values and of each category. For a number: a "
                "rounded average and spread, counts in bands, and any value that many rows share. Counts that are "
                "too small are withheld."
            )
        case JobKind.SURVIVAL:
            return (
                "For each group: how many people had the event (of each cause), left or entered in each period, and "
                "sums that compare the groups. Each time is first replaced by one that several people share, and the "
                "analyst can find those shared times."
            )
        case JobKind.EVALUATE:
            return (
                "For each band of predicted values: the number of rows, and rounded sums of the predictions, outcomes "
                "and errors. For a yes-or-no outcome, also counts in finer bands, and rounded average ranks. "
                "For a Cox model, only how many pairs of rows can be compared and how often it orders them rightly, "
                "both rounded."
            )
        case JobKind.MARGINS:
            return (
                "For each category that is tried: the sum of all rows' predictions, and sums of the model's columns "
                "that say how uncertain it is. With them, the averages of those columns."
            )
        case JobKind.MOMENTS:
            return "The number of rows, and a column's exact average and sums of its powers."
        case JobKind.NOISY_GLM:
            return (
                "Only figures with random noise added: a test of what kind each column is, the categories that many "
                f"rows have, counts of rows, counts in bands of the outcome, and {_ROUNDS}."
            )
        case JobKind.PRIVATE_DESCRIBE:
            return (
                "Only figures with random noise added: a test of what kind each column is, the categories that many "
                "rows have, each group's counts, and a number's sum, sum of squares and counts in bands."
            )
        case JobKind.COLUMNS:
            return "The names and kinds of the permitted columns."
        case JobKind.BUDGET:
            return "The size of the privacy budget, and how much of it is spent."
    assert_never(kind)


def release_words(task: Task | Evaluation, *, pooled: bool) -> Iterator[str]:
    yield kind_words(kind_of(task), pooled=pooled)
    if isinstance(task, DescribeColumns) and task.weights:
        yield "With the weights: each group's total weight, and weighted averages, spreads and shares, all rounded."
    if not isinstance(task, Fit) or task.privacy:
        return
    if task.method in (Method.MEDIAN, Method.MIDPOINT):
        yield f"With the method {task.method}, values from the data leave in place of a block's averages."
    if task.impute:
        yield (
            "No imputed value leaves: each sum is an average over the imputed sets. With them leave the number of rows "
            "that lack each column, unless they are few, and one table of how much the sums differ between the sets. "
            "Comparing jobs can show the values of a person who lacks a column."
        )
    if task.baseline:
        yield (
            "For the absolute risk: one rounded figure for each of the times. An event counts from a time that "
            "several people share, as in a survival curve."
        )
    if task.cluster:
        yield "For the clusters: their number, and one table of sums over all of them. No cluster's label leaves."
    elif task.robust is not Robust.NONE:
        yield "For robust standard errors: one more table of sums over all rows."
    calls = (call for expr in task.expressions() for call in calls_of(expr) if call.function is not Function.FITTED)
    by_moments = {bool(degree_needed(call)) for call in calls if lacks_constants(call)}
    if True in by_moments:
        yield f"{kind_words(JobKind.MOMENTS, pooled=pooled)} An extra job fetches these first, to scale a column."
    if False in by_moments:
        yield (
            "An extra job first describes a column, to place the bends (knots) of a curve: counts of rows and missing "
            "values, a rounded average and spread, counts in bands, and any value that many rows share."
        )


def manner_words(policy: Policy, *, pooled: bool, exact: bool, noisy: bool) -> Iterator[str]:
    """Say what holds for all of a study's analyses, of which some may be exact and some have noise."""
    yield "No record leaves the site. What leaves are counts and sums over groups of records."
    if exact:
        yield (
            "Without noise, the sums are exact unless they are called rounded. With them leave the numbers of rows "
            "used, filtered out and dropped, each column's kind, and the names of its categories."
        )
    if exact and pooled:
        yield (
            "This site sends its sums masked, so that the aggregator and the analysts learn only the pool's totals, "
            "unless an analysis splits them by site. The pool's members learn those totals too, and finer ones with "
            "which they check the rules, even for an analysis that is then refused. Members who side with the "
            "aggregator can subtract their own parts."
        )
    elif exact:
        yield (
            "This site answers alone, so the aggregator and the analysts see its own figures, and can work out its own "
            "results. A block is a batch of rows that are summed together. By the site's rules it has at least "
            f"{people(policy.min_block_rows)}, and each category in it has nobody or at least {policy.min_cell_rows:,}."
        )
    if noisy:
        yield (
            "With noise, no rule on the rows applies and nobody is counted as exposed. The noise alone protects "
            "people: the smaller its epsilon, the better, and each further analysis gives more away."
            + " In a pool that holds only while no more members side with the aggregator than the noise is sized for."
            * pooled
        )
    yield "If an analysis is refused or waits, the analyst learns the kind of reason, and perhaps a column's name."
