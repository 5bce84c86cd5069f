"""Each probe reads a person's pay with the guard's rules off, and is stopped by them, even with any expressions."""

import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from probes import DESIGNED, OTHERS, PAY, RULES_OFF, Analyst, Stopped, staff
from smr_common.protocol.messages import Notice
from smr_common.refusals import Hold
from support import thirds

FRAME = staff()
HELD = (Notice(Hold.SINGLES_OUT), Notice(Hold.LONE_CELLS))
CASES = [*((probe, False) for probe in [*DESIGNED, *OTHERS]), *((probe, True) for probe in [*DESIGNED, *OTHERS[::8]])]
NAMES = [f"{probe.name}{', in a pool' * pooled}" for probe, pooled in CASES]


def party(root, pooled, **policy):
    policy["expressions"] = "any"
    return PoolUnderTest(root, thirds(FRAME), **policy) if pooled else SiteUnderTest(root, FRAME, **policy)


@pytest.mark.parametrize(("probe", "pooled"), CASES, ids=NAMES)
def test_a_probe_works_only_with_the_rules_off(tmp_path, probe, pooled):
    assert probe.read(Analyst(party(tmp_path / "off", pooled, **RULES_OFF))) == pytest.approx(PAY, abs=1e-3)
    with pytest.raises(Stopped) as stopped:
        probe.read(Analyst(party(tmp_path / "on", pooled)))
    assert stopped.value.args[0] in HELD
