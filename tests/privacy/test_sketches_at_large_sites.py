"""A site with more people than buckets compares sketches that different passes made, some before a restart."""

import numpy as np
import pandas as pd
import pytest

from played import SiteUnderTest
from smr_common.protocol.messages import Description, Notice
from smr_common.refusals import Hold

ROWS = 250_000
SINGLES_OUT = Notice(Hold.SINGLES_OUT)
BELOW, ABOVE = (f"pay ~ I(height > {height})" for height in (171.25, 171.35))


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    height = rng.normal(171, 9, ROWS).round()
    height[-7] = 171.3
    columns = {"age": rng.integers(20, 70, ROWS), "pay": rng.uniform(20, 90, ROWS).round(3)}
    return pd.DataFrame({"height": height, "person": np.arange(ROWS) // 2, **columns})


@pytest.fixture
def site(tmp_path, frame):
    site = SiteUnderTest(tmp_path)
    frame.to_parquet(site.data / "data.parquet")  # Its rows are then one piece.
    return site


def is_released(party, formula, **options):
    return isinstance(party.describe(formula, **options), Description)


@pytest.mark.parametrize("settings", ["", "unit: person"])
def test_many_other_terms_do_not_hide_a_pair_of_cut_offs(site, settings):
    """The more vectors a pass sketches, the fewer rows it takes at a time."""
    if settings:
        (site.data / "dataset.yaml").write_text(settings)
    padding = f"cut(age, c(0, {', '.join(map(str, range(21, 68, 2)))}, 99))"
    assert is_released(site, BELOW)
    assert site.describe(f"{ABOVE} + {padding}") == SINGLES_OUT
    assert is_released(site, f"pay ~ I(height > 180.5) + {padding}")
