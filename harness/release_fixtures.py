"""Have the released programs write the files in tests/data/released. Their keys belong to no real federation."""

import argparse
import shutil
import signal
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from harness.cluster import AGGREGATOR, until
from harness.released import Release, ReleasedCluster
from smr_common.identity.membership import Role

_ROWS = "id,x,y\n" + "".join(f"{n},{n * 37 % 101},{n * 37 % 101 / 50 + n * n % 17 / 8:.3f}\n" for n in range(120))


def write_fixtures(root: Path, out: Path) -> None:
    """One finished fit, one held for its similar rows, a site that never ran, and an unused invite."""
    (data := out / "data").mkdir(parents=True)
    (data / "rows.csv").write_text(_ROWS)
    with ReleasedCluster(root, Release.unpack(root / "code")) as cluster:

        def server(*arguments: str | Path) -> str:
            return cluster.released("smr-server", *arguments, "--home", cluster.home)

        cluster.add_released_site("north", data)
        (out / "result.json").write_text(server("fit", "y ~ x", "--json"))
        server("export", cluster.session.jobs(1)[0].job, "--out", out / "transcript.json")
        held = server("fit", "y ~ x", "--where", "id > 0", "--detach", "--timeout", "3000000").strip()
        until(lambda: any(wait.held for wait in cluster.session.peek(held)[0].waits))
        cluster.invite("idle", Role.SITE, root / "idle.invite")
        cluster.released("smr-client", "join", root / "idle.invite", "--home", root / "idle")
        cluster.invite("south", Role.SITE, out / "south.invite")
        for name in ("north", AGGREGATOR):
            cluster.stop(name, signal.SIGTERM)
    for name in (AGGREGATOR, "north", "idle"):
        for database in (root / name).glob("*.db"):
            with closing(sqlite3.connect(database)) as connection:
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        shutil.copytree(root / name, out / name, ignore=shutil.ignore_patterns("cache"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="A new folder.")
    with tempfile.TemporaryDirectory() as root:
        write_fixtures(Path(root), parser.parse_args().folder.resolve())


if __name__ == "__main__":
    main()
