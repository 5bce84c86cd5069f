"""The jobs that come before a fit, run on sites in one process."""

from smr_common.limits import REVISION
from smr_server._analyst.fit_sources import FederationSources
from support import RULES
from tests.harness.in_process import Site, piece_of, run_job


class InProcessSources(FederationSources):
    def __init__(self, frames, rules=RULES, revision=REVISION):
        self.pieces = {f"s{number}": piece_of(frame) for number, frame in enumerate(frames)}
        self.rules, self._revision = rules, revision
        self.asked, self.warnings = [], []
        super().__init__(None, (), self._run, self.warnings.append)

    def _run(self, task):
        self.asked.append(task.kind)
        return run_job(task, [Site(name, task, [piece], self.rules) for name, piece in self.pieces.items()])

    def revision(self):
        return self._revision
