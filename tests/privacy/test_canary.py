import struct

import numpy as np
import pytest

from smr_client.disclosure import audit
from smr_client.disclosure.state import open_state
from smr_common.errors import SmrError
from support import patients, write_site

NUMBERS = (61.73912845, 2.71828459, 0.31415927)


def test_planted_markers_are_nowhere_in_what_the_aggregator_receives_stores_or_logs(cluster, tmp_path):
    frame = patients(900, 1).assign(
        name=lambda f: "CANARY-name-" + f.index.astype(str), lab=lambda f: f.dose.astype(str)
    )
    frame.loc[5, ["age", "dose", "score"]] = NUMBERS
    frame["ward"] = np.where(frame.index == 9, "CANARY-ward", "general")
    frame.loc[11, "lab"] = "CANARY-stray"
    data = write_site(tmp_path / "CANARY-folder", frame.assign(**{"CANARY_denied": 1}), "CANARY-file.csv")
    cluster.add_site("a", data, denied_columns=["canary*"])
    told = cluster.server("columns").stdout
    for options in ({}, {"method": "smr"}, {"method": "mr", "partition": "distinct"}, {"robust": "HC0"}):
        told += str(cluster.fit("score ~ age + dose + arm", **options))
    for formula in (
        "score ~ name",
        "score ~ ward",
        "score ~ lab",
        "score ~ factor(age)",
        "log(score) ~ age",
        "age ~ ANARY_denied",
    ):
        with pytest.raises(SmrError, match="Site a refused") as refusal:
            cluster.fit(formula)
        told += refusal.value.message
    (data / "CANARY-ragged.csv").write_text("age,score\n1,2\n3,4\nCANARY,5,6\n7,8\n")
    with pytest.raises(SmrError, match="ragged-row") as refusal:
        cluster.fit("score ~ age")

    sent = b"".join(entry.message for entry in audit.entries(open_state(cluster.root / "a")) if entry.kind == "release")
    stored = b"".join(path.read_bytes() for path in cluster.home.rglob("*") if path.is_file())
    seen = sent + stored + (cluster.log("aggregator") + told + refusal.value.message).encode()
    assert b"control" in sent and b"control" in stored  # A level may leave, so the search does see the replies.
    assert "CANARY-stray" in cluster.log("a")
    for marker in (b"CANARY", *(m for n in NUMBERS for m in (struct.pack("<d", n), struct.pack(">d", n), b"%r" % n))):
        assert marker not in seen
