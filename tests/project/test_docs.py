import re
from dataclasses import asdict

from smr_client.disclosure.policy import Policy
from smr_client.reading.dataset_file import ColumnSettings, DatasetSettings
from smr_common.limits import LIMITS
from smr_common.refusals import Code, Hold
from smr_server._results.warning_codes import WarningCode
from support import ROOT, fit_in_process, patients
from tests.harness.declared_table import fresh_page


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def test_every_refusal_code_has_its_entry():
    assert [code for code in (*Code, *Hold) if f"| `{code}` |" not in page("refusals")] == []


def test_every_setting_and_result_field_is_documented():
    result = fit_in_process([patients(200, 1)], "event ~ arm", family="binomial")
    for name, keys in (
        ("privacy", Policy.model_fields),
        (
            "data-files",
            [
                field.alias or key
                for model in (DatasetSettings, ColumnSettings)
                for key, field in model.model_fields.items()
            ],
        ),
        ("reference", [*result, *result["coefficients"][0], *result["sites"][0]]),
    ):
        assert [key for key in keys if f"`{key}`" not in page(name)] == []


def test_the_limits_are_those_of_the_code():
    stated = dict(re.findall(r"^\| `(\w+)` \| ([\d,]+) \|", page("protocol"), re.MULTILINE))
    assert stated == {name: f"{value:,}" for name, value in asdict(LIMITS).items()}


def test_links_lead_somewhere():
    for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        targets = re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text())
        assert [target for target in targets if not (path.parent / target).exists()] == []


def test_the_table_of_what_leaves_is_that_of_the_declarations():
    assert page("privacy") == fresh_page(), "Run python -m tests.harness.declared_table"


def test_every_warning_code_has_its_entry():
    assert re.findall(r"^\| `([\w-]+)` \|", page("warnings"), re.MULTILINE) == list(WarningCode)


def test_a_privacy_officer_has_under_1500_lines_to_read():
    listed = page("architecture").partition("for a privacy officer")[2].partition("\n## ")[0]
    files = [
        name for row in re.findall(r"^\| \d+ \|([^|]+)", listed, re.MULTILINE) for name in re.findall("`(.+?)`", row)
    ]
    assert (
        len(files) > 8
        and sum(len((ROOT / "client/smr_client" / name).read_text().splitlines()) for name in files) < 1500
    )
