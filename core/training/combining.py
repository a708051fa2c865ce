"""Bortolot's six rules for making one answer of several models."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ..detectors.training_plots import TrainingPlot
from .objectives import Objective, Outcome


def combine(
    rule: str,
    outcomes: Sequence[Sequence[Outcome]],
    optimised: Sequence[Collection[TrainingPlot]],
    objective: Objective,
) -> list[int]:
    """The members to keep, led by the one that the map shows.

    Each member has `outcomes` on all plots, and the plots that it was `optimised` on.
    """
    if rule == "average":
        counts = np.array([[outcome.detected for outcome in member] for member in outcomes])
        return np.argsort(np.square(counts - counts.mean(axis=0)).sum(axis=1), kind="stable").tolist()
    measure, plots = rule.split("_")
    used = {example for examples in optimised for example in examples}
    faults = []
    for member, own in zip(outcomes, optimised):
        if plots != "all":
            member = [
                o for o in member if (o.example in own if plots == "optimised" else o.example not in used)
            ]
        error = objective.fault(objective.figure(objective.loss(member), len(member)))
        # The error also decides where no correlation can be had, as on a single plot.
        faults.append((-correlation(member) if measure == "correlation" else 0.0, error))
    return [faults.index(min(faults))]


def correlation(outcomes: Sequence[Outcome]) -> float:
    """Pearson's r between detected and true counts; -1 where either does not vary."""
    counts = np.array([(outcome.detected, outcome.example.count) for outcome in outcomes], float).T
    return float(np.corrcoef(counts)[0, 1]) if np.ptp(counts, axis=1).all() else -1.0
