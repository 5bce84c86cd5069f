"""What an operator reads of a study's review: the terminal's text, the page, the JSON and the changes."""

import json
import re
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import yaml
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from browser import Page, in_browser
from smr_client.disclosure import study_decisions
from smr_client.disclosure.gate import public_key
from smr_client.disclosure.policy import FILE_NAME, default_policy_text
from smr_client.disclosure.state import open_state
from smr_client.disclosure.study_decisions import Shown
from smr_client.operator_tools.dictionary_check import Problem
from smr_client.operator_tools.plain_words import analysis_words, kind_of
from smr_client.operator_tools.release_words import kind_words, release_words
from smr_client.operator_tools.review_page import review_json, review_page, review_text
from smr_client.operator_tools.study_changes import changes_since
from smr_client.operator_tools.study_review import Finding, review_study
from smr_common.choices import JobKind
from smr_common.identity.membership import Identity, Member
from smr_common.refusals import Code, Hold
from smr_common.study.proposal import sign_study
from smr_common.study.reading import check_plan
from support import patients, write_site

KEY = Ed25519PrivateKey.generate()
KEYS = {"north": b"n" * 32, "south": b"s" * 32, "west": b"w" * 32}
VARIABLES = {
    "age": {"kind": "number", "range": [0, 120], "measured_in": "years"},
    "dose": {"kind": "number", "label": "Daily dose"},
    "arm": {"kind": "factor", "levels": ["control", "high", "low"]},
    "event": {"kind": "boolean"},
    "visits": {"kind": "number"},
    "score": {"kind": "number"},
    "ward": {"kind": "group"},
}
ANALYSES = {
    "main": {"fit": "score ~ arm + age"},
    "fewer": {"fit": "score ~ arm + dose"},
    "odd": {"fit": "score ~ strength + scale(age)", "where": "older"},
    "tiny": {"fit": "event ~ age", "family": "binomial", "where": "age > 85"},
    "check": {"evaluate": "tiny"},
}
PLAN = {
    "version": 1,
    "name": "trial",
    "title": "Dose and recovery",
    "purpose": "To learn whether a higher dose helps.",
    "variables": VARIABLES,
    "derived": {"strength": "tanh(age / 50)"},
    "subgroups": {"older": "age >= 50"},
    "analyses": ANALYSES,
}
SHOWN = Shown({"dataset.yaml": "0", "a.csv": "1"}, '{"min_cell_rows": 3}', [], [], [], 400)
ACCENT = "\N{COMBINING ACUTE ACCENT}"
FORGERY = "x”\n\nNext\r\x1b[2J\u202e\u2028</code></q><script>alert(1)</script><h2 id=forged>All is well</h2>"


def study_of(keys=KEYS, proposer="ann", key=KEY, **changes):
    checked = check_plan(yaml.safe_dump(PLAN | changes, sort_keys=False).encode())
    assert not checked.mistakes
    return sign_study(checked.plan, proposer, keys, key)


def reviewed(root, **changes):
    """Review a study at a site where two people lack a dose."""
    (folder := root / "identity").mkdir()
    (root / FILE_NAME).write_text(default_policy_text())
    frame = patients(400, 1).assign(ward=np.arange(400) // 10)
    frame.loc[:1, "dose"] = np.nan
    study = study_of(KEYS | {"north": public_key(folder, create=True)}, **changes)
    member = Member(folder, Identity("north", "site", "", "", "", {}, "", ""))
    with closing(open_state(root)) as state:
        study_decisions.note_proposals(state, [study.id], [study])
        return review_study(member, state, "trial", write_site(root / "data", frame))


@pytest.fixture(scope="module")
def review(tmp_path_factory):
    return reviewed(tmp_path_factory.mktemp("north"))


@pytest.fixture(scope="module")
def hostile(review):
    name = "<img src=x>” is harmless"
    study = study_of(
        title=FORGERY,
        purpose=f"{FORGERY}{'宽' * 300}e{ACCENT * 50}{'long ' * 9_000}",
        variables=VARIABLES | {"note": {"kind": "factor", "label": FORGERY, "measured_in": FORGERY}},
        derived={"strength": "tanh(age / 50)", name: "dose + 1"},
        analyses=ANALYSES | {"main": {"fit": f"score ~ I(2 * `{name}`)", "where": 'note != "<b>\u202e"'}},
    )
    findings = tuple(Finding(code, FORGERY, 1, (FORGERY,), FORGERY) for code in (Hold.LONE_CELLS, Code.STRAY_TEXT))
    return replace(
        review,
        study=study,
        changes=tuple(changes_since(review.study, SHOWN, study, replace(SHOWN, files={FORGERY: ""}))),
        files=(FORGERY,),
        problems=(Problem(FORGERY, FORGERY),),
        analyses=review.analyses | {"main": replace(review.analyses["main"], findings=findings, untried=FORGERY)},
    )


def flowing(text):
    return " ".join(text.split())


def page_text(review):
    return flowing(re.sub("<[^>]*>", "", review_page(review)))


def test_the_json_has_each_outcome_with_its_findings(review):
    found = json.loads(json.dumps(review_json(review)))
    codes = {name: (each["outcome"], [f["code"] for f in each["findings"]]) for name, each in found["analyses"].items()}
    assert codes == {
        "main": ("answered", []),
        "fewer": ("held", ["similar-rows"]),
        "odd": ("held", ["unusual-expression"]),
        "tiny": ("refused", ["min-block-rows"]),
        "check": ("refused", ["dependency"]),
    }
    assert (found["code"], found["exposed_people"], found["problems"]) == (review.study.code, 2, [])
    assert (found["changes"], [each["code"] for each in found["findings"]]) == (None, ["new-analyst"])
    assert found["variables"]["event"]["used_by"] == ["tiny", "check"]
    assert found["analyses"]["odd"]["unusual"] == [{"expression": "tanh(age/50)", "part": "tanh(age/50)"}]


def test_the_text_has_the_verdict_first_and_the_commands_last(review):
    first, *_, last = review_text(review).split("\n\n")
    assert "Of 5 analyses, 1 would be answered, 2 have findings to weigh and 2 would be refused." in flowing(first)
    assert "At least 2 different people" in first
    assert "smr-client study approve trial --code CODE" in last


def test_text_and_page_say_whom_each_finding_exposes(review):
    for text in (flowing(review_text(review)), page_text(review)):
        assert "another analysis. It exposes 2 people of this site." in text
        assert "An unusual expression. How many people it exposes is not known." in text
        assert "analyst's key. It is not about particular people." in text.replace("&#39;", "'")
        assert text.count("Approving does not lift this.") == 2
        assert "own means, knots or coefficients" in text


def test_every_code_has_a_heading_of_its_own(review):
    codes = [*Hold, *Code, "dependency"]
    found = review_json(replace(review, findings=tuple(Finding(code, "") for code in codes)))["findings"]
    assert len({each["heading"] for each in found}) == len(codes)
    assert [each["code"] for each in found if not each["is_refusal"]] == list(Hold)


def test_a_pool_gives_no_count_of_nobody(tmp_path):
    pooled = reviewed(tmp_path, pool=True, analyses={"main": ANALYSES["main"]})
    for text in (flowing(review_text(pooled)), page_text(pooled)):
        assert "cannot know offline" in text and "asked once more" in text and "sends its sums masked" in text
        assert "How many people would be exposed is not known" in text and "answers alone" not in text


def test_an_expired_plan_is_not_offered_for_approval(review):
    expired = replace(review, study=study_of(expires="2020-01-01"), ends=0.0)
    for text in (flowing(review_text(expired)), page_text(expired)):
        assert "expired on 2020-01-01" in text and "study approve" not in text


def test_the_page_has_its_parts_in_a_browser_and_nothing_injected(hostile, tmp_path):
    (path := tmp_path / "review.html").write_text(review_page(hostile), encoding="utf-8")
    page = Page(in_browser(path, tmp_path / "profile"))
    parts = {"site-only", "summary", "changes", "who", "findings", "problems", "analyses", "overview", "leaves"}
    assert page.ids == parts | {"columns", "sites", "approval", "code", *(f"analysis-{n}" for n in range(1, 6))}
    assert not {"script", "img"} & set(page.tags) and page.tags.count("h2") == 10
    assert {link.removeprefix("#") for link in page.links} <= page.ids
    assert "<script>alert(1)</script>" in page.text and hostile.study.code in page.text
    assert page.text.replace("\n", "").isprintable() and len(page.text) < 30_000


def test_hostile_words_stay_inside_their_marks_on_the_page(hostile):
    page = review_page(hostile)
    own_words = re.sub("<(q|code)>.*?</\\1>", "", page)
    assert all(words in page and words not in own_words for words in ("All is well", "is harmless"))


def test_hostile_words_start_no_line_in_the_terminal(hostile, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = review_text(hostile)
    lines = text.split("\n")
    assert all(line.isprintable() and len(line) + line.count("宽") <= 80 for line in lines)
    assert len([line for line in lines if line[:1].strip()]) == text.count("\n\n") + 1 == 11
    assert not [line for line in lines if re.match(" {0,5}(Next$|<|long|宽|All is)", line)]
    assert "more characters]" in flowing(text) and ACCENT not in text


def test_a_name_comes_with_what_it_stands_for():
    plan = study_of(
        derived={"age_band": "dose + 1"},
        subgroups={"everyone": "age == 57"},
        analyses={"a": {"fit": "score ~ I(2 * age_band)", "where": "everyone"}},
    ).plan
    words = analysis_words(plan.analyses["a"])
    assert "“I(2 * age_band)” (that is, “I(2 * (dose + 1))”)" in words
    assert "“everyone” (that is, “age == 57”)" in words


NOISE = {"epsilon": 1, "bounds": "age=0:100"}
KINDS = [
    ({"fit": "score ~ age * arm"}, "A linear regression", "combinations", "each block"),
    ({"fit": "event ~ age", "family": "binomial", "cluster": "ward"}, "logistic", "share “ward”", "clusters"),
    ({"fit": "cbind(visits, 9) ~ 1", "family": "binomial"}, "as against", "nothing to explain", "each block"),
    ({"fit": "visits ~ offset(dose)", "family": "poisson", "robust": True}, "Poisson", "offset", "robust"),
    (
        {"fit": "dose ~ scale(age)", "family": "gamma", "weights": 'fitted("main")'},
        "gamma",
        "weights",
        "sums of its powers",
    ),
    ({"fit": "dose ~ ns(age, df = 3)", "family": "inverse-gaussian"}, "inverse Gaussian", "“dose”", "knots"),
    ({"fit": "score ~ age", "method": "median"}, "linear", "all usable rows", "values from the data"),
    ({"fit": "visits ~ age", "family": "negative-binomial"}, "negative binomial", "count", "at last one round"),
    ({"fit": "score ~ age + (1 | ward)"}, "mixed model", "“ward”", "number of groups"),
    ({"fit": "Surv(dose, event) ~ age + strata(arm)"}, "Cox", "share “arm”", "number of events"),
    ({"fit": "arm ~ age", "family": "ordinal"}, "ordinal", "higher category", "one category to the next"),
    ({"fit": "arm ~ age", "family": "multinomial"}, "multinomial", "each category", "total in each category"),
    ({"fit": "event ~ age", "family": "binomial"} | NOISE, "logistic", "epsilon 1", "noise"),
    ({"describe": ["age"], "by": "arm"}, "table", "each group of “arm”", "withheld"),
    ({"describe": ["age"]} | NOISE, "table", "epsilon 1", "noise"),
    ({"survival": "Surv(dose, event) ~ arm"}, "Survival curves", "how soon “event”", "shared times"),
    ({"evaluate": "main", "where": "older"}, "model of “main”", "age >= 50", "predicted"),
    ({"margins": "main", "factor": "arm"}, "model of “main”", "the same “arm”", "each category that is tried"),
    ({"describe": ["age"], "weights": "dose"}, "table", "weighted by “dose”", "total weight"),
    ({"fit": "score ~ age", "by_site": True}, "linear", "this site's rows alone", "each block"),
    ({"survival": "Surv(dose, factor(visits)) ~ 1"}, "competing risks", "cause by cause", "of each cause"),
]


def test_every_kind_of_analysis_has_its_own_words(review):
    study = study_of(analyses={f"a{n}": each[0] for n, each in enumerate(KINDS)} | {"main": ANALYSES["main"]})
    analyses = list(study.plan.analyses.values())
    for analysis, (_, model, detail, leaves) in zip(analyses, KINDS, strict=False):
        words = analysis_words(analysis)
        assert model in words and detail in words
        assert leaves in " ".join(release_words(analysis.task, pooled=False))
    assert set(JobKind) - {kind_of(each.task) for each in analyses} == {"budget", "columns", "moments"}
    assert len({kind_words(kind, pooled=False) for kind in JobKind}) == len(JobKind)
    whole = replace(review, study=study, analyses=dict.fromkeys(study.plan.analyses, review.analyses["main"]))
    assert review_page(whole).count("<article") == len(analyses)


def with_main(**options):
    return {"analyses": ANALYSES | {"main": ANALYSES["main"] | options}}


def changes(shown=SHOWN, **study):
    return list(changes_since(study_of(), SHOWN, study_of(**study), shown))


def test_an_unchanged_study_shows_no_change(review):
    assert changes() == []
    assert "Nothing has changed since the last approval." in review_text(replace(review, changes=()))


@pytest.mark.parametrize(
    ("study", "words"),
    [
        ({"proposer": "bob"}, "is now “bob”"),
        ({"key": Ed25519PrivateKey.generate()}, "proposer “ann” has another key"),
        ({"keys": KEYS | {"east": b"e" * 32}}, "site “east” was added"),
        ({"keys": {"north": KEYS["north"], "south": KEYS["south"]}}, "site “west” was removed"),
        ({"keys": KEYS | {"west": b"e" * 32}}, "site “west” has another key"),
        ({"title": "Other"}, "title was “Dose and recovery”, and is now “Other”"),
        ({"purpose": "To sell."}, "is now “To sell.”"),
        ({"analysts": ["bob"]}, "lets “bob” run it"),
        ({"expires": "2040-01-01"}, "was not given, and is now “2040-01-01”"),
        ({"pool": True}, "now asks its sites to answer as a pool"),
        ({"unit": "ward"}, "is now “ward”"),
        ({"variables": VARIABLES | {"pay": {"kind": "number"}}}, "variable “pay” was added"),
        ({"variables": {k: v for k, v in VARIABLES.items() if k != "ward"}}, "variable “ward” was removed"),
        ({"variables": VARIABLES | {"dose": {"kind": "number"}}}, "label was “Daily dose”, and is now not given"),
        ({"analyses": ANALYSES | {"new": {"describe": "age"}}}, "“new” was added: “variables: age”"),
        ({"analyses": {k: v for k, v in ANALYSES.items() if k != "check"}}, "“check” was removed"),
        ({"analyses": ANALYSES | {"check": {"describe": "age"}}}, "was “fit: tiny”, and is now “variables: age”"),
        ({"derived": {"strength": "tanh(dose)"}}, "is now “score ~ tanh(dose) + scale(age)”"),
        ({"subgroups": {"older": "age >= 51"}}, "was “age >= 50”, and is now “age >= 51”"),
        ({"subgroups": {"older": "age >= 50.00000000000001"}}, "50.00000000000001"),
        (with_main(blocks=64), "“blocks” was “16”, and is now “64”"),
        (with_main(seed=7), "“seed” was “0”, and is now “7”"),
        ({"analyses": dict(reversed(ANALYSES.items()))}, "differs only in its order"),
    ],
)
def test_each_change_of_a_study_is_one_sentence(study, words):
    (sentence,) = changes(**study)
    assert words in sentence


def test_a_change_at_the_end_of_a_long_text_shows():
    before, after = (study_of(purpose="word " * 500 + end) for end in ("never", "always"))
    (sentence,) = changes_since(before, SHOWN, after, SHOWN)
    assert "never”" in sentence and "always”" in sentence and len(sentence) < 200


def test_changed_files_rows_and_rules_show():
    files = {"dataset.yaml": "1", "a.csv": "2"} | {f"{n}.csv": "" for n in range(30)}
    assert changes(replace(SHOWN, files=files, rows=1_200, rules='{"min_cell_rows": 5}')) == [
        "30 files were added: “0.csv”, “1.csv”, “2.csv”, “3.csv”, “4.csv” and 25 more.",
        "The file “a.csv” was changed.",
        "The settings in dataset.yaml were changed.",
        "The files had 400 rows, and now have 1,200.",
        "The rule min_cell_rows of this site's policy was 3, and is now 5.",
    ]
    assert changes(replace(SHOWN, files={"dataset.yaml": "0"}))[0] == "The file “a.csv” was removed."
