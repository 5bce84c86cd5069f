"""The R package. Its own tests, which compare with R's models, run in `R CMD check`."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from smr_common import __version__
from support import ROOT
from tests.harness.cluster import command, until

PACKAGE = ROOT / "server/r"
NEEDED = ["jsonlite", "testthat", "broom", "sandwich", "survival", "MASS", "nlme"]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "LC_ALL": "C.UTF-8"}

# Each step prints a line, and the last two wait for a signal.
SESSION = """
set.seed(1)
rows <- data.frame(y = rnorm(400), x = rnorm(400), town = c("Z\u00fcrich", "Gen\u00e8ve"))
federation <- smr::smr_simulate(list(rows))
fit <- smr::smr_glm(y ~ x, gaussian, federation, subset = town == "Z\u00fcrich")
writeLines(format(nobs(fit)))
system("sleep 60 >/dev/null 2>&1 &")
tryCatch({ writeLines("waiting"); Sys.sleep(60) }, interrupt = function(interrupt) NULL) -> ignored
fit <- smr::smr_glm(y ~ x + town, gaussian, federation)
saveRDS(list(fit = fit, expected = glm(y ~ x + town, gaussian, rows), rows = rows), "fit.rds")
writeLines(format(nobs(fit)))
Sys.sleep(60)
"""
LATER = """
library(smr)
with(readRDS("fit.rds"), stopifnot(all.equal(predict(fit, rows), predict(expected, rows))))
writeLines(format(length(dir(tempdir()))))
"""


@pytest.fixture(scope="module")
def checked(tmp_path_factory):
    """The folder that `R CMD check` leaves, which is a library with the package too."""
    probe = ["Rscript", "-e", "for (name in commandArgs(TRUE)) find.package(name)", *NEEDED]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"This needs R, with {', '.join(NEEDED)}.")
    folder = tmp_path_factory.mktemp("r")
    # The check would look the dependencies up online, so it gets an empty repository of its own.
    (folder / "src/contrib").mkdir(parents=True)
    (folder / "src/contrib/PACKAGES").touch()
    (folder / "profile.R").write_text(f"options(repos = c(CRAN = '{folder.as_uri()}'))\n")
    settings = {"cwd": folder, "env": ENVIRONMENT | {"R_PROFILE_USER": str(folder / "profile.R")}, "timeout": 900}
    subprocess.run(["R", "CMD", "build", PACKAGE], check=True, **settings)
    subprocess.run(["R", "CMD", "check", "--no-manual", *folder.glob("smr_*.tar.gz")], **settings)
    return folder / "smr.Rcheck"


def test_r_cmd_check_is_clean_and_skips_no_test(checked):
    log, tests = (checked / "00check.log").read_text(), "".join(map(Path.read_text, checked.glob("tests/*.Rout*")))
    assert log.splitlines()[-1] == "Status: OK", log + tests
    assert re.search(r"\[ FAIL 0 \| WARN 0 \| SKIP 0 \| PASS \d{3,} \]", tests), tests


def test_the_package_has_the_projects_version():
    assert f"\nVersion: {__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_simulation_in_the_c_locale_outlasts_ctrl_c_and_ends_when_r_is_killed(checked, tmp_path):
    (tmp_path / "session.R").write_text(SESSION, encoding="utf-8")
    (scratch := tmp_path / "scratch").mkdir()
    environment = ENVIRONMENT | {"LC_ALL": "C", "TMPDIR": str(scratch)}
    environment["R_LIBS"] = os.pathsep.join(filter(None, [str(checked), os.environ.get("R_LIBS")]))
    settings = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["Rscript", "session.R"], start_new_session=True, **settings) as r:
        try:
            assert [r.stdout.readline() for _ in range(2)] == ["200\n", "waiting\n"]
            os.killpg(r.pid, signal.SIGINT)
            assert r.stdout.readline() == "400\n"
            children = psutil.Process(r.pid).children(recursive=True)
            assert sum("smr_client" in child.cmdline() for child in children) == 1
            r.kill()
            r.wait()
            # `sleep` still holds R's end of the pipe.
            until(lambda: not any(map(is_running, children)), 30)
        finally:
            os.killpg(r.pid, signal.SIGKILL)
    assert list(scratch.glob("*/*")) == []
    (tmp_path / "later.R").write_text(LATER)
    assert subprocess.run(["Rscript", "later.R"], check=True, **settings).stdout == "0\n"


def test_the_session_command_leaves_a_folder_alone_that_is_not_its_own(tmp_path):
    line = command("smr-server", "r-session", tmp_path, os.getpid())
    done = subprocess.run(line, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    assert (done.returncode, "Only the R package" in done.stderr, tmp_path.is_dir()) == (1, True, True)
