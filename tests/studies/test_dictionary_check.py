"""What a site's review finds when it compares the data with a study's dictionary."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smr_server
from smr_client.cache.store import Cache
from smr_client.disclosure.policy import Policy
from smr_client.executors import LocalThreads
from smr_client.operator_tools.dictionary_check import dictionary_problems
from smr_client.work.tables import Dataset, FolderTable
from smr_common.study.reading import check_plan, load_plan

HERE = Path(__file__).parent
SEXES = "kind: factor, levels: [female, male]"
KILOGRAMS = np.linspace(50, 120, 200).round(1)


def problems_in(folder, plan, **policy):
    executor = LocalThreads()
    dataset = Dataset(folder, Cache(folder / ".cache", 10**10, executor), executor)
    found = dictionary_problems(plan, FolderTable(dataset, dataset.snapshot(), "job"), Policy(**policy))
    return {problem.variable: problem.detail for problem in found}


def plan_of(variable, analysis="describe: [n]"):
    variables = f"{{n: {{kind: number}}, value: {{{variable}}}}}"
    checked = check_plan(f"version: 1\nname: s\nvariables: {variables}\nanalyses: {{a: {{{analysis}}}}}".encode())
    assert checked.plan, checked.mistakes
    return checked.plan


@pytest.fixture
def problem(tmp_path):
    """Return what is said of a column, whose rows are dealt into two files."""

    def check(values, variable, settings="{}", analysis="describe: [n]", header="value", people=None, **policy):
        frame = pd.DataFrame({"n": range(len(values)) if people is None else people, header: values})
        for start in (0, 1):
            frame[start::2].to_csv(tmp_path / f"{start}.csv", index=False)
        unit = "" if people is None else "unit: n"
        (tmp_path / "dataset.yaml").write_text(f"columns: {{value: {settings}}}\n{unit}")
        return problems_in(tmp_path, plan_of(variable, analysis), **policy).get("value")

    return check


@pytest.mark.parametrize("plan", [*sorted(HERE.glob("plans/*.yaml")), HERE.parents[1] / "examples/plan.yaml"])
def test_dummy_rows_have_no_problem(tmp_path, plan):
    folders = smr_server.write_dummy_rows(plan, tmp_path / "dummy", rows=200)
    assert problems_in(Path(folders[0]), load_plan(plan)) == {}


def test_a_variable_that_is_absent_denied_or_empty(problem):
    assert "`from: value_kg`" in problem([1, 2], "kind: number", header="value_kg")
    assert "value_kg" not in problem([1, 2], "kind: number", header="value_kg", denied_columns=("*kg",))
    assert "`denied_columns`" in problem([1, 2], "kind: number", denied_columns=("value",))
    for settings in ("{}", "{kind: text}", "{kind: number}"):
        assert "no value in any row" in problem([None] * 4, "kind: group", settings)


def test_an_unreadable_column_is_reported_without_its_cell(problem):
    said = problem([*KILOGRAMS, "ask Mrs Smith"], "kind: number")
    assert "stray word" in said and "`missing`" in said and "Smith" not in said
    assert "holds text, but `scale`" in problem(["a", "b"], "kind: number", "{scale: 2}")


@pytest.mark.parametrize(
    ("values", "kind", "said"),
    [
        (["low", "high"], "number", "holds text where the study expects a number; set `kind: number`"),
        (["2020-01-02", "2020-03-04"], "time", "holds dates where the study expects a length of time"),
        ([20200102, 20200304], "date", "set `kind: date`"),
        ([1, 2, 2, 2], "boolean", "3 of 4 values (75.0%) are neither 0 nor 1"),
        (["dead", "alive"], "boolean", "set `kind: boolean`"),
    ],
)
def test_a_kind_that_does_not_suit(problem, values, kind, said):
    assert said in problem(values, f"kind: {kind}")
    assert problem(values, "kind: group") is None


@pytest.mark.parametrize(
    ("values", "analysis", "is_accepted"),
    [
        ([0, 1], "fit: 'Surv(n, value) ~ log(n)'", True),
        ([0, 1], "describe: [n], where: value", False),
        (["no", "yes"], "fit: 'value ~ ns(n, 3)', family: binomial", True),
        (["no", "yes"], "fit: 'Surv(n, value) ~ log(n)'", False),
    ],
)
def test_a_boolean_in_another_form_is_a_problem_only_where_a_job_refuses_it(problem, values, analysis, is_accepted):
    said = problem(values * 2, "kind: boolean", analysis=analysis)
    assert said is None if is_accepted else "`kind: boolean`" in said
    assert problem(values * 2, "kind: boolean", "{kind: boolean}", analysis) is None


def test_unknown_levels_are_named_only_if_enough_rows_have_them(problem):
    values = ["female"] * 10 + ["Male"] * 4 + ["x" * 99] * 3 + ["Jones", "Jones", "Smith"]
    said = problem(values, SEXES)
    assert said.startswith("10 of 20 values (50.0%)")
    assert f"`Male` (4 rows, perhaps `male`), `{'x' * 37}...` (3 rows), 2 rare levels" in said
    assert "`case: lower`" in said
    assert "lacks: 4 rare levels" in problem(values, SEXES, min_cell_rows=5)


def test_the_rows_of_one_person_count_once(problem):
    said = problem(["Smith"] * 4 + ["other"] * 3, SEXES, people=[1, 1, 1, 1, 2, 3, 4])
    assert "`other` (3 rows), 1 rare level;" in said
    said = problem([777] * 30 + [70], "kind: number, range: [30, 200]", people=[1] * 30 + [2])
    assert "777" not in said and "median" not in said


def test_a_faulty_unit_leaves_the_other_checks_and_names_no_value(problem, tmp_path):
    assert "lacks: 1 rare level" in problem(["Smith"] * 4, SEXES, people=[1, 2, 3, None])
    assert "tells people apart" in problems_in(tmp_path, plan_of(SEXES))["n"]


def test_numbers_are_compared_as_levels_and_a_level_may_be_absent(problem):
    assert problem([1.0, 2.0, None], "kind: factor, levels: [1, 2, 3]") is None
    assert "`4` (3 rows)" in problem([1, 4, 4, 4], "kind: factor, levels: [1, 2, 3]")


def test_identifiers_give_a_short_answer(problem):
    said = problem([f"P{n}" for n in range(3000)], SEXES)
    assert "3,000 of 3,000" in said and "over 1,000 rare levels" in said


def test_one_per_cent_may_lie_outside(problem):
    variable = "kind: number, range: [50, 120]"
    assert problem([*KILOGRAMS[2:], 121, 123], variable) is None
    said = problem([*KILOGRAMS[3:], 121, 123, 127], variable)
    assert said.startswith("3 of 200 values (1.5%) lie outside the range 50 to 120, and the median is about 86;")
    assert "converting" not in said


@pytest.mark.parametrize(
    ("values", "variable", "settings", "named"),
    [
        (KILOGRAMS / 0.45359237, "range: [30, 250], measured_in: kg", "{}", "pounds to kilograms"),
        (KILOGRAMS / 0.45359237, "range: [45, 125]", "{}", "pounds to kilograms"),
        (KILOGRAMS * 10, "range: [30, 250], measured_in: kg", "{scale: 100}", "grams to kilograms"),
        (np.linspace(97, 104, 50), "range: [34, 43], measured_in: °C", "{}", "Fahrenheit to Celsius"),
        (np.linspace(7000, 30000, 50), "range: [18, 100], measured_in: years", "{}", "days to years"),
        (np.linspace(5, 95, 50), "range: [0, 1], measured_in: proportion", "{}", "per cent to fractions"),
    ],
)
def test_the_suggested_conversion_mends_the_column(problem, values, variable, settings, named):
    said = problem(values, f"kind: number, {variable}", settings)
    (keys,) = re.findall(rf"converting {named} \(`(.*?)`\)", said)
    assert problem(values, f"kind: number, {variable}", f"{{{keys}}}") is None


def test_a_repeated_code_is_named_as_the_file_has_it(problem):
    variable = "kind: number, range: [20, 200], measured_in: kg"
    said = problem([*KILOGRAMS, *[999] * 5], variable, "{scale: 0.45359237}")
    assert "5 are 999" in said and "`missing`" in said and "converting" not in said
    said = problem([*KILOGRAMS * 2.2, *[999] * 5], variable)
    assert "5 are 999" in said and "pounds to kilograms" in said
    assert "999" not in problem([*KILOGRAMS[:50], 999, 999], variable)


def test_a_range_of_dates_takes_all_of_its_last_day(problem):
    variable = "kind: date, range: [2020-01-01, 2020-12-31]"
    assert problem(["2020-01-01 00:00", "2020-12-31 18:30"], variable) is None
    said = problem(pd.date_range("2020-12-22", periods=40), variable)
    assert said.startswith("30 of 40 values (75.0%) lie outside the range 2020-01-01 to 2020-12-31")
    assert "median is in 2021;" in said


def test_infinite_numbers_are_outside(problem):
    assert problem([np.inf] * 30 + [-np.inf, 1.5], "kind: number, range: [1, 2]").startswith("31 of 32")
