import json
import re
from dataclasses import asdict

import pytest

from smr_common.study.dictionary import VARIABLE_KEYS
from smr_common.study.plan import PLAN_LIMITS
from smr_common.study.reading import PLAN_KEYS, check_plan
from smr_common.study.schema import plan_schema
from support import ROOT

PAGE = (ROOT / "docs/studies.md").read_text()
HEAD = "version: 1\nname: a\n"
# Each comment is a part of the message for its line.
FAULTY = """\
version: 1
name: faulty
titel: x  # Did you mean `title`?
unit: persn  # Did you mean `person`?
variables:
  person: {kind: group}
  age: {kind: number, range: [90, 18]}  # lowest value
  arm: {kind: factor, levels: [control, treated]}
  smokes: {kind: factor, levels: [No, Yes]}  # Quote them: 'No', 'Yes'
  seen: {kind: date}
  pay: {kind: numbr}  # Did you mean `number`?
  arm: {kind: number}  # on line 8 too
derived:
  Age: age + 1  # has `age` already
  one: other + 1  # Break the circle
  other: one + 1
  known: !is.na(age)  # leading !
subgroups:
  given: arm == "treatd"  # Did you mean `treated`?
  aged: age + 1  # not true or false
analyses:
  a: {fit: age ~ arm, famly: gamma}  # Did you mean `family`?
  b: {fit: age ~ arm, family: gama}  # Did you mean `gamma`?
  c: {fit: age ~ amr}  # Did you mean `arm`?
  d: {fit: age ~ log(arm)}  # `arm` is a factor
  e: {fit: age ~ seen}  # is a date
  f: {fit: arm ~ age}  # is a factor
  g: {evaluate: tabel}  # Did you mean `table`?
  h: {evaluate: table}  # gives no mean
  i: {fit: age ~ arm, weights: 1 / fitted("i")}  # Break the circle
  j: {margins: a}  # say whose levels
  k: {fit: age ~ arm +}  # Expected a column
  table: {describe: [age, arm]}
  rests_on_faulty_parts: {fit: age ~ pay + one + known}
"""


def test_every_mistake_is_reported_at_once_with_its_line():
    expected = {n: line.partition("  # ")[2] for n, line in enumerate(FAULTY.splitlines(), 1) if "  # " in line}
    checked = check_plan(FAULTY.encode())
    assert checked.plan is None
    assert [each.line for each in checked.mistakes] == list(expected)
    assert [each for each in checked.mistakes if expected[each.line] not in each.message] == []


def test_an_unusual_expression_is_a_note_that_shows_it():
    text = "variables: {x: {kind: number}}\nderived: {wave: sin(x)}\nanalyses: {a: {fit: x ~ wave}}"
    checked = check_plan((HEAD + text).encode())
    assert checked.plan and [(note.line, "`sin(x)`" in note.message) for note in checked.notes] == [(5, True)]


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 30}]\n" for n in range(8))
DOUBLING = "variables: {d0: {kind: number}}\nderived:\n" + "".join(f"  d{n + 1}: d{n} + d{n}\n" for n in range(90))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LAUGHS, "aliases written out"),
        ("title: &a [*a]", "no finished anchor"),
        ("title: " + "[" * 500 + "]" * 500, "nested at most"),
        ("#" * 300_000, "262,144 bytes"),
        (DOUBLING, "over 2,000 parts"),
        ("analyses:\n" + "".join(f"  a{n}: x\n" for n in range(101)), "at most 100 entries"),
        ("title: !!python/object/apply:os.getpid []", "for a tag"),
        ("---\nname: b", "one YAML document"),
        ("title: [", "not valid YAML"),
        ("title: \0", "control character"),
        ("analyses: {a: {fit: Surv(t, e) ~ x}}", "single quotes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_is_too_large_or_no_plan_is_refused(text, words):
    assert any(words in each.message for each in check_plan((HEAD + text).encode()).mistakes)


def test_the_digest_follows_the_plan_but_not_the_layout():
    def digest(text):
        return check_plan((HEAD + text).encode()).plan.digest

    assert digest("title: x") == digest("# Why\ntitle:   'x'") != digest("title: y")


def test_the_schema_is_that_of_the_code():
    schema = json.loads((ROOT / "docs/plan.schema.json").read_text())
    assert schema == plan_schema(), "Run python -m smr_common.study.schema > docs/plan.schema.json"
    assert tuple(schema["properties"]) == PLAN_KEYS
    assert tuple(schema["properties"]["variables"]["additionalProperties"]["properties"]) == VARIABLE_KEYS


def test_the_manual_has_every_key_and_limit_and_a_sound_plan():
    assert [key for key in (*PLAN_KEYS, *VARIABLE_KEYS) if f"`{key}`" not in PAGE] == []
    stated = dict(re.findall(r"^\| `(\w+)` \| ([\d,]+) \|", PAGE, re.MULTILINE))
    assert stated == {name: f"{value:,}" for name, value in asdict(PLAN_LIMITS).items()}
    for text in (PAGE.split("```yaml")[1].split("```")[0], (ROOT / "examples/plan.yaml").read_text()):
        assert check_plan(text.encode()).mistakes == ()
