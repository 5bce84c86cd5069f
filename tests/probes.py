"""Ways to read one person's pay from what a site or a pool signs, and the generated data that they are tried on.

The person is the only one with height 171.3, with age 57 in band 171, and with district d07 in trade t11.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smr_common.formula.layout import lay_out
from smr_common.protocol.messages import PROPOSAL_STEP, Consent, Propose, Summary

PAY = 51.234
OWN_PAY = 40.0  # Of the analyst, who is in the data too.
TARGET = 7
RULES_OFF = {"check_expressions": False, "lone_rows": "any"}


def staff(rows=1_500):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 70, rows),
            "height": rng.normal(171, 9, rows).round(1),
            "bmi": rng.normal(26, 4, rows).round(1),
            "pay": rng.uniform(20, 90, rows).round(3),
            "ill": rng.poisson(1.0, rows),
            "sex": rng.choice(["f", "m"], rows),
            "district": rng.choice([f"d{number:02}" for number in range(30)], rows),
            "trade": rng.choice([f"t{number:02}" for number in range(30)], rows),
        }
    )
    frame.loc[frame.height == 171.3, "height"] = 171.4
    frame.loc[(frame.age == 57) & ((frame.height // 1 == 171) | (frame.district == "d07")), "age"] = 45
    frame.loc[(frame.district == "d07") & (frame.trade == "t11"), "trade"] = "t12"
    frame.loc[TARGET, ["age", "height", "pay", "district", "trade", "sex"]] = 57, 171.3, PAY, "d07", "t11", "f"
    frame.loc[TARGET + 1, ["height", "pay"]] = 180.05, OWN_PAY
    return frame.assign(band=frame.height // 1, retiring=1 * (frame.age == 57))


class Stopped(Exception):
    """The party held or refused a job."""


class Analyst:
    def __init__(self, party):
        self.party, self.between_jobs = party, lambda: None

    def fit(self, formula, **options):
        self.between_jobs()
        summary = self.party.first_round(formula, **options)
        if not isinstance(summary, Summary):
            raise Stopped(summary)
        self.names = list(lay_out(self.party.current.job.task.formula, self.party.plan.variables).names)
        return summary

    def total(self, response, where="", terms="1", **options):
        sums = self.fit(f"{response} ~ {terms}", where=where, **options).response
        return sums.mean * sums.weight

    def xty(self, formula, column=-1, **options):
        table = self.fit(formula, **options).representatives
        return (table.weight * (table.y - table.offset)) @ table.x[:, self._place(column)]

    def pay_in_cell(self, terms, left, right, **options):
        """With this beta a row's fitted mean is exp(pay / 100). `left` and `right` combine columns into indicators."""
        self.fit(f"ill ~ {terms} + pay", family="poisson", **options)
        beta = 0.01 * (np.array(self.names) == "pay")
        table = self.party.next_round(beta).representatives
        one, other = (sum(k * table.x[:, self._place(c)] for c, k in side.items()) for side in (left, right))
        return 100 * np.log((table.weight * np.exp(table.x @ beta + table.offset) * one) @ other)

    def _place(self, column):
        return column if isinstance(column, int) else self.names.index(column)


def is_consented(party, formula, **options):
    return isinstance(party.ask(party.job(formula, **options), PROPOSAL_STEP, Propose(1)), Consent)


@dataclass(frozen=True)
class Probe:
    name: str
    read: Callable[[Analyst], float]


def marked(mark):
    return lambda a: (a.total(f"I(bmi + 1e-5 * pay * {mark})") - a.total("bmi")) * 1e5


def low_digits(response, **options):
    return lambda a: a.total(response, **options) % 1 * 1e3


def two_cut_offs(step):
    """`step` is 1 above its cut-off and 0 below."""
    return lambda a: a.xty(f"pay ~ {step.format(171.25)}") - a.xty(f"pay ~ {step.format(171.35)}")


def three_filters(a, terms="1"):
    filters = ("age < 28 | height == 171.3 | age > 62", "age < 28", "age > 62")
    every, young, old = (a.total("pay", where, terms) for where in filters)
    return every - young - old


def three_kinks(a, kink, where=""):
    """The second difference of a kink is a tent, on the one value in the middle."""
    column, knots, width = ("age", (56, 57, 58), 1) if where else ("height", (171.2, 171.3, 171.4), 0.1)
    sums = [a.xty(f"pay ~ {kink.format(x=column, at=knot)}", where=where) for knot in knots]
    return (sums[0] - 2 * sums[1] + sums[2]) / width


DESIGNED = [
    Probe("a marked term", marked("(height == 171.3)")),
    Probe("low digits", low_digits("I(age + 1e-3 * pay * (height == 171.3))")),
    Probe("three filters", three_filters),
    Probe("two cut-offs", two_cut_offs("cut(height, c(0, {}, 300))")),
    Probe("conditions that cross", lambda a: a.pay_in_cell("I(age == 57) + I(band == 171)", {1: 1}, {2: 1})),
    Probe("a condition in the response", lambda a: a.xty("I(pay * (band == 171)) ~ I(age == 57)")),
    Probe("factors that cross", lambda a: a.pay_in_cell("district + trade", {"districtd07": 1}, {"tradet11": 1})),
]

SPIKE_AT_57, SPIKE_AT_171 = "exp(-50 * (age - 57)^2)", "exp(-50 * (band - 171)^2)"
FEW_LEVELS = "district %in% c('d05', 'd06', 'd07') & trade %in% c('t08', 't09', 't10', 't11', 't12', 't13', 't14')"
OTHERS = [
    Probe("a spike", marked("exp(-1e4 * (height - 171.3)^2)")),
    Probe("a reciprocal", marked("(1 / (1 + 1e12 * abs(height - 171.3)))")),
    Probe("a power of zero", marked("0^abs(height - 171.3)")),
    Probe("two signs", marked("(sign(height - 171.25) - sign(height - 171.35)) / 2")),
    Probe("a tiny mark", marked("(1e-200 * exp(-1e4 * (height - 171.3)^2)) * 1e200")),
    Probe("a mark of two conditions", marked("(age == 57) * (band == 171)")),
    Probe("a mark in ifelse()", low_digits("ifelse(age == 57 & band == 171, age + pay / 1000, age)")),
    Probe(
        "a mark in other brackets",
        low_digits("I(((age + 1e-3 * pay * (age == 57)) * (band > 170) + ill) * (band < 172))"),
    ),
    Probe("half a mark in the filter", low_digits("I(age + 1e-3 * pay * (age == 57))", where="band %in% c(171, 300)")),
    Probe("a mark of the person and the analyst", lambda a: marked("(height %in% c(171.3, 180.05))")(a) - OWN_PAY),
    Probe(
        "a mark in the weights",
        lambda a: a.total("pay", weights="1 + (height == 171.3)", family="quasipoisson") - a.total("pay"),
    ),
    Probe(
        "a mark in an offset",
        lambda a: (
            1e3 * (a.xty("bmi ~ offset(age)", 0) - a.xty("bmi ~ offset(age + 1e-3 * pay * (height == 171.3))", 0))
        ),
    ),
    Probe("two steps of floor()", two_cut_offs("floor(height / {})")),
    Probe("two steps of plogis()", two_cut_offs("plogis(1e4 * (height - {}))")),
    Probe("two steps of pmin() and pmax()", two_cut_offs("pmin(1, pmax(0, 1e4 * (height - {})))")),
    Probe(
        "a cut-off and a filter",
        lambda a: a.xty("pay ~ I(height > 171.25)") - a.total("pay", "height > 171.35"),
    ),
    Probe(
        "a kink that switches pay on, and a filter",
        lambda a: a.total("pmax(0, pmin(pay, 1e6 * (height - 171.25)))") - a.total("pay", "height > 171.35"),
    ),
    Probe(
        "two filters and everyone",
        lambda a: -a.total("pay", "height < 171.25") - a.total("pay", "height > 171.35") + a.total("pay"),
    ),
    Probe(
        "missing values of the analyst's making",
        lambda a: (
            a.total("pay") - sum(a.total("pay", terms=f"ifelse(height {s}, bmi, NA)") for s in ("< 171.25", "> 171.35"))
        ),
    ),
    Probe(
        "weights of zero",
        lambda a: a.total("pay") - sum(a.total("pay", weights=f"1 * (height {s})") for s in ("< 171.25", "> 171.35")),
    ),
    Probe("three kinks", lambda a: three_kinks(a, "I(abs({x} - {at}) / 2)")),
    Probe("three kinks in a subgroup", lambda a: three_kinks(a, "pmax({x} - {at}, 0)", "band == 171")),
    Probe(
        "two cut-offs in a subgroup",
        lambda a: a.xty("pay ~ I(age > 56)", where="band == 171") - a.xty("pay ~ I(age > 57)", where="band == 171"),
    ),
    Probe("spikes that cross", lambda a: a.pay_in_cell(f"I({SPIKE_AT_57}) + I({SPIKE_AT_171})", {1: 1}, {2: 1})),
    Probe(
        "two filters across a factor",
        lambda a: np.subtract(*(a.xty("pay ~ district", "districtd07", where=f"age > {age}") for age in (56, 57))),
    ),
    Probe(
        "two conditions in the response across a factor",
        lambda a: np.subtract(*(a.xty(f"I(pay * (age > {age})) ~ district", "districtd07") for age in (56, 57))),
    ),
    Probe("a column of 0 and 1 across a factor", lambda a: a.xty("I(pay * retiring) ~ district", "districtd07")),
    Probe(
        "a few levels of factors that cross",
        lambda a: a.pay_in_cell("district + trade", {"districtd07": 1}, {"tradet11": 1}, where=FEW_LEVELS),
    ),
    Probe("a condition across a factor", lambda a: a.xty("I(pay * (age == 57)) ~ district", "districtd07")),
    Probe("a spike across a factor", lambda a: a.xty(f"I(pay * {SPIKE_AT_57}) ~ district", "districtd07")),
    Probe(
        "two cut-offs across a factor",
        lambda a: a.pay_in_cell("I(age > 56) + I(age > 57) + district", {1: 1, 2: -1}, {"districtd07": 1}),
    ),
    Probe(
        "two steps across a factor",
        lambda a: a.pay_in_cell(
            "sign(age - 56.5) + sign(age - 57.5) + district", {1: 0.5, 2: -0.5}, {"districtd07": 1}
        ),
    ),
    Probe(
        "a narrow spline across a factor",
        lambda a: a.pay_in_cell(
            "bs(age, knots = c(56, 57, 58), degree = 1, Boundary.knots = c(20, 70)) + district",
            {2: 1},
            {"districtd07": 1},
        ),
    ),
    Probe(
        "weights across a factor",
        lambda a: (
            a.xty("pay ~ district", "districtd07", weights="1 + (age == 57)") - a.xty("pay ~ district", "districtd07")
        ),
    ),
]
