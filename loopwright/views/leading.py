"""The signals that a summary or a plot shows when none are named."""

from __future__ import annotations

from loopwright.diagrams.names import Catalogue
from loopwright.diagrams.table import featured

# By the ports that mark a controller or an estimator, those that are its answer. The rest are its workings.
ANSWERS = {
    ("u", "status", "cost"): ("u",),
    ("u", "status", "iterations"): ("u",),
    ("x", "y_hat", "innovation"): ("x", "d", "bias"),
}


def leading(catalogue: Catalogue, also: tuple[str, ...] = ()) -> list[list[str]]:
    """The featured groups, without plans, memories and the like, but for the ports in `also`."""
    groups = featured(catalogue)
    if any(info.featured for info in catalogue.signals):
        return groups
    names = {info.name for info in catalogue.signals}

    def is_shown(name: str) -> bool:
        block, _, port = name.rpartition(".")
        kinds = [kept for marks, kept in ANSWERS.items() if names.issuperset(f"{block}.{mark}" for mark in marks)]
        return not kinds or port in (*kinds[0], *also)

    return [group for group in groups if is_shown(group[0])]
