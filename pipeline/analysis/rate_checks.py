"""The checks on whether a rate means an order of convergence."""

import math
from collections.abc import Iterator

import numpy as np

from tfspde.pipeline.analysis.evidence import Evidence
from tfspde.pipeline.findings import Finding

# A rate is judged by the end of an interval of so many standard errors that speaks for it.
_CLEARLY = 3.0
# How far a rate in time may lie above the scheme's order before the levels are called too coarse.
_ABOVE_ORDER = 1.0
# Below this rate the levels do not approach each other.
_NO_RATE = 0.05
# Levels whose distance is this share of their norm have little in common, as in chaos. That speaks
# for itself where no rate shows a fall, or there is a single pair and so no rate.
_APART = 0.9
# The inflation of a rate by a close finest level from which it is warned of.
_INFLATION = 0.05


def rate_checks(case: Evidence) -> Iterator[Finding]:
    if len(case.study.levels) == 1:
        return
    yield from _withheld(case)
    yield from _close_reference(case)
    yield from _above_the_order(case)
    yield from _not_approaching(case)


def _withheld(case: Evidence) -> Iterator[Finding]:
    lost = case.figures.lost_in_rounding
    if len(lost) > 1 and lost.any():
        yield Finding(
            "rounding",
            "some levels differ by rounding error at most, so they give no rate; take coarser "
            "levels",
        )
    both_clear = ~lost[1:] & ~lost[:-1]
    if (np.isnan(case.figures["rate"][1:]) & both_clear).any():
        yield Finding(
            "uneven-levels",
            "the levels are not at a constant ratio, and the differences of noisy levels follow "
            "no one law, so some rates are withheld; take a constant ratio, or --against finest",
        )


def _close_reference(case: Evidence) -> Iterator[Finding]:
    corrected = case.figures.corrected_rates
    if corrected is None:
        return
    rates = case.figures["rate"]
    inflation = np.nan_to_num(rates - corrected)
    worst = inflation.argmax()
    if inflation[worst] > _INFLATION:
        yield Finding(
            "close-reference",
            "the finest level is too close to the others, which inflates a rate to "
            f"{rates[worst]:.2f} where the order is about {corrected[worst]:.2f}; add a level "
            "that is far finer",
        )


def _above_the_order(case: Evidence) -> Iterator[Finding]:
    """In space there is no such bound: a smooth solution converges faster than any power."""
    if case.study.kind != "time":
        return
    figures = case.figures
    order = case.study_case.problem.scheme.order(math.inf)
    rates = figures["rate"] if figures.corrected_rates is None else figures.corrected_rates
    least = np.nan_to_num(rates - _CLEARLY * np.nan_to_num(figures["rate_se"]))
    worst = least.argmax()
    if least[worst] > order + _ABOVE_ORDER:
        yield Finding(
            "too-coarse",
            f"a rate of {figures['rate'][worst]:.3g} is far above the scheme's order of {order:g}, "
            f"so it is no order: the level of {case.study.steps[worst - 1]} steps is unstable, or "
            "too coarse for its error to follow a power; start the levels at more steps",
        )


def _not_approaching(case: Evidence) -> Iterator[Finding]:
    """The last pair decides, since levels may grow apart before they converge."""
    figures = case.figures
    rate = figures["rate"][-1]
    error = figures["error"][-1]
    # Without an error bar, as from one noisy trajectory, a rate proves nothing.
    reach = (
        0.0 if case.study_case.problem.equation.deterministic else _CLEARLY * figures["rate_se"][-1]
    )
    stalled = rate + reach < _NO_RATE
    apart = error > _APART * figures["norm"][-1] and not rate - reach > _NO_RATE
    if stalled or apart:
        yield Finding(
            "growing-changes",
            f"the levels do not approach each other: the last error is {error:.2g}, beside a norm "
            f"of {figures['norm'][-1]:.2g}, so the rates are no orders; add finer levels, or take "
            "a shorter time if the paths are chaotic",
        )
