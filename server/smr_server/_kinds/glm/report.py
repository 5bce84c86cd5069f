"""A GLM's report: that of any model, with observed against fitted means."""

from math import ceil

import numpy as np

from smr_common.choices import Method
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import SITE_WIDE
from smr_common.statistics.glm import Glm
from smr_server._pages.charts import Axis, Calibration
from smr_server._pages.report import model_report
from smr_server._results.model_fit import ModelFit
from smr_server._rounds.transcript import Transcript

_MOST_POINTS = 1_500


def report_html(fit: Fit, result: ModelFit, transcript: Transcript) -> str:
    return model_report(
        result, transcript, _calibration(Glm(fit.family, fit.link, result.theta or 0.0), result, transcript)
    )


def _calibration(glm: Glm, result: ModelFit, transcript: Transcript) -> Calibration:
    """Observed against fitted, block by block, at the estimate.

    smr-exact's pairs give a block's mean eta and mean working residual; other methods sent mean responses.
    """
    beta = np.array([row.estimate or 0.0 for row in result.coefficients])
    exact = result.method == Method.SMR_EXACT
    tables = {site: s.representatives for site, question, s in transcript.summaries() if exact or question.round == 1}
    points = []
    for number, table in enumerate(tables.values()):
        table = table.select(table.block != SITE_WIDE)
        block = np.unique(table.block, return_inverse=True)[1]
        eta = table.x @ beta + table.offset
        with np.errstate(all="ignore"):
            _, w, r = glm.weights(eta, table.y, table.weight)
            weight = np.bincount(block, w)
            fitted, slope = glm.mean(np.bincount(block, w * eta) / weight)
            observed = np.clip(fitted + slope * np.bincount(block, r) / weight, glm.family.low, glm.family.high)
        points += [
            (number, x, y) for x, y in zip(fitted.tolist(), observed.tolist(), strict=True) if np.isfinite(x + y)
        ]
    points = points[:: ceil(len(points) / _MOST_POINTS) or 1]
    values = [value for _, *pair in points for value in pair]
    return Calibration(points, list(tables), Axis.around(values, 60, 420), Axis.around(values, 270, 10))
