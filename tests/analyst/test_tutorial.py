import json
import os
import re
import subprocess
import sys
from pathlib import Path

from support import ROOT


def test_the_tutorials_commands_run(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    shell, python = (re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL) for kind in ("sh", "python"))
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (tmp_path / "notebook.py").write_text("\n".join(python))
    # The last block stops the federation, so the Python comes before it.
    script = [
        "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT",
        *shell[:-1],
        f"python {tmp_path}/notebook.py",
        shell[-1],
    ]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "localhost"}
    done = subprocess.run(
        ["bash", "-ec", "\n".join(script)], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=280
    )
    assert done.returncode == 0, done.stderr
    for shown in ("Likelihood-ratio test", "the result is as stated", "row,prediction", "Odds ratio"):
        assert shown in done.stdout
    assert json.loads((tmp_path / "build/tutorial/result.json").read_text())["rows"] == 327_346
