"""A policy file that has lost its keys loosens nothing, and every change is in the audit log."""

import pytest

from played import SiteUnderTest
from smr_client.disclosure import audit
from smr_common.protocol.messages import Description
from smr_common.refusals import Code
from support import patients

STRICT = [{"privacy_budget": {"epsilon": 1}}, {"approval": "manual"}, {"denied_columns": ["age"]}]


@pytest.mark.parametrize("policy", STRICT)
@pytest.mark.parametrize("text", ["", "# What this site lets out.\n", "{}", "\n---\n"])
def test_a_file_without_keys_is_refused_even_after_a_restart(tmp_path, policy, text):
    site = SiteUnderTest(tmp_path, patients(200, 1), **policy)
    assert not isinstance(site.describe("score ~ age"), Description)
    (site.home / "policy.yaml").write_text(text)
    site.restart()
    assert site.describe("score ~ age").reason is Code.BAD_POLICY
    site.set_policy()
    assert isinstance(site.describe("score ~ age"), Description)


def test_a_site_that_had_the_defaults_goes_on_with_an_empty_file(tmp_path):
    site = SiteUnderTest(tmp_path, patients(200, 1))
    (site.home / "policy.yaml").write_text("")
    assert isinstance(site.describe("score ~ age"), Description)


def test_each_change_is_logged_once(tmp_path):
    site = SiteUnderTest(tmp_path, patients(200, 1), min_cell_rows=5)
    for policy in ({"min_cell_rows": 5}, {"denied_columns": ["name"]}, {"denied_columns": ["name"]}):
        site.set_policy(**policy)
        site.describe("score ~ age")
    assert [entry.text for entry in audit.entries(site.state) if entry.text.startswith("policy")] == [
        'policy in force: {"min_cell_rows": 5} and otherwise the defaults',
        'policy changed: min_cell_rows from 5 to 3; denied_columns from [] to ["name"]',
    ]


def test_a_hold_after_a_new_export_says_that_the_files_changed(tmp_path):
    site = SiteUnderTest(tmp_path, (frame := patients(201, 1))[:200])
    site.describe("score ~ age")
    frame.to_csv(site.data / "data.csv", index=False)
    assert "files have changed" in site.describe("score ~ age").hold.cause
    assert "the files have changed since" in site.state.one("SELECT detail FROM holds")[0]
