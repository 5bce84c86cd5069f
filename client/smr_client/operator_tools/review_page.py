"""A study's review as text, as JSON and as a page."""

import json
from typing import Any

from smr_client.operator_tools.study_review import StudyReview
from smr_common.runtime.documents import to_json


def review_json(review: StudyReview) -> dict[str, Any]:
    found = {"name": review.study.plan.name, "code": review.study.code, "exposed_people": review.exposed_people}
    return found | {key: to_json(getattr(review, key)) for key in ("changes", "problems", "findings", "analyses")}


def review_text(review: StudyReview) -> str:
    return json.dumps(review_json(review), indent=1)


def review_page(review: StudyReview) -> str:
    return review_text(review)
