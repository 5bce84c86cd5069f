"""Read a fit's `contrasts`. Its terms are known only once it is fitted, so only their form is checked."""

from math import isfinite

from smr_common.study.document import Mistakes, Node, mistake


def read_contrasts(node: Node | None, place: str, mistakes: Mistakes) -> dict[str, dict[str, float]]:
    contrasts = {}
    for name, entry in mistakes.mapping(node, f"{place}: `contrasts`").items():
        with mistakes.at(entry, f"{place}, contrast `{name}`"):
            if not isinstance(entry.value, dict):
                raise mistake("give each term with its weight, as in {armhigh: 1, armlow: -1}.")
            contrasts[name] = {term: _weight(term, own) for term, own in entry.value.items()}
            if not any(contrasts[name].values()):
                raise mistake("give at least one term a weight that is not 0.")
    return contrasts


def _weight(term: str, node: Node) -> float:
    if node.number is None or not isfinite(node.number):
        raise mistake(f"the weight of `{term}` must be a number, such as -0.5. Quote a term with a comma or brackets.")
    return node.number
