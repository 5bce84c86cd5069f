"""The operator's `notify` program hears of each hold once, and can stop nothing."""

import json
import socket
import subprocess
import sys

import psutil
import pytest

from played import SiteUnderTest
from smr_client.daemon.notifier import NotifyProgram
from smr_client.disclosure.holds import Held
from smr_common.refusals import Hold
from support import ROOT, patients, write_site
from tests.harness.cluster import until

APPEND = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_it_hears_once_of_each_hold_and_nothing_of_the_data(cluster, tmp_path):
    heard = tmp_path / "heard; $HOME"
    program = [sys.executable, "-c", APPEND, str(heard)]
    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)), approval="manual", notify=program)

    def logged(event):
        return sum(each["event"] == event for each in cluster.events("a"))

    first = cluster.launch("score ~ age")
    until(lambda: logged("notified"))
    cluster.stop("a")
    cluster.start("a")
    until(lambda: logged("held") == 2)
    second = cluster.launch("score ~ dose")
    until(lambda: logged("notified") == 2)
    lines = [json.loads(line) for line in heard.read_text().splitlines()]
    assert [line["job"] for line in lines] == [first, second]
    assert lines[0].keys() == {"job", "site", "analyst", "reason", "since"}

    cluster.set_policy("a", approval="manual", notify=["/no/such/program"])
    third = cluster.launch("score ~ arm")
    until(lambda: logged("notify-failed"))
    cluster.client("a", "approve", third)
    assert cluster.result(third)["rows"] == 300
    assert "FAILED  notify" in cluster.client("a", "doctor").stdout


@pytest.mark.parametrize(
    ("script", "said"),
    [("exit 3", "status 3"), ("exec yes", "was killed"), ('sleep 600 & echo $! > "$0"; wait', "was killed")],
)
def test_one_that_fails_floods_or_hangs_is_logged_and_ended(tmp_path, capfd, script, said):
    child, log = tmp_path / "child", []
    job = SiteUnderTest(tmp_path).job("score ~ age")
    NotifyProgram("s", seconds=1).tell(["sh", "-c", script, str(child)], job, Held(Hold.MANUAL, "", ""))
    until(lambda: log.append(capfd.readouterr().err) or said in "".join(log))
    assert len("".join(log)) < 1_000
    if child.exists():
        until(lambda: has_ended(int(child.read_text())))


def test_the_example_sends_a_mail():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        line = [sys.executable, ROOT / "examples/notify_by_mail.py", "op@example.org"]
        program = subprocess.Popen([*line, f"127.0.0.1:{server.getsockname()[1]}"], stdin=subprocess.PIPE)
        program.stdin.write(b'{"job": "0123abcd", "site": "a", "analyst": "ada", "reason": "manual"}\n')
        program.stdin.close()
        with server.accept()[0] as client, client.makefile("rb") as said:
            client.sendall(b"220 here\r\n")
            for words in said:
                if words.upper().startswith(b"DATA"):
                    client.sendall(b"354 go on\r\n")
                    mail = b"".join(iter(said.readline, b".\r\n"))
                client.sendall(b"221 bye\r\n" if words.upper().startswith(b"QUIT") else b"250 ok\r\n")
    assert program.wait() == 0
    assert b"Subject: smr: job 0123abcd waits for you at a" in mail
