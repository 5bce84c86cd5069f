"""Members that connect at once, each time with a new TLS handshake, while the aggregator renews its certificate."""

import argparse
import sys
import tempfile
from pathlib import Path

from tests.harness.connections import connect_at_once


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=20_000)
    parser.add_argument("--threads", type=int, default=6)
    parser.add_argument("--certificate-seconds", type=float, default=20)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        tally = connect_at_once(Path(root), arguments.connections, arguments.threads, arguments.certificate_seconds)
    print(
        f"{tally.succeeded:,} connections succeeded and {len(tally.failures):,} failed, over {tally.renewals} renewals"
    )
    for failure in tally.failures:
        print(failure)
    return int(bool(tally.failures))


if __name__ == "__main__":
    sys.exit(main())
