"""All representatives that the aggregator received, as CSV."""

import csv
import io
from collections.abc import Sequence

from smr_common.protocol.messages import SITE_WIDE
from smr_common.runtime.display import spreadsheet_text
from smr_server._rounds.transcript import Transcript


def representatives_csv(transcript: Transcript, terms: Sequence[str]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["site", "round", "block", "records", "weight", "y", "offset", *map(spreadsheet_text, terms)])
    for site, question, summary in transcript.summaries():
        for block, *numbers, x in zip(
            *(array.tolist() for array in vars(summary.representatives).values()), strict=True
        ):
            writer.writerow([spreadsheet_text(site), question.round, "" if block == SITE_WIDE else block, *numbers, *x])
    return out.getvalue()
