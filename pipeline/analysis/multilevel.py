"""What the terms of a multilevel estimate say: how many samples each needs, and the result."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.pipeline.analysis import checks, sampling_checks
from tfspde.pipeline.analysis.evidence import Evidence, Said, located
from tfspde.pipeline.analysis.figures import Figures, named, rounding
from tfspde.pipeline.analysis.summary import SQUARES, Summary
from tfspde.pipeline.errors import BlowUpError, InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import MAX_TRAJECTORIES, Study
from tfspde.pipeline.study.problems import posed_cases
from tfspde.spde.analysis import convergence, multilevel
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.arrays import Floats, Integers

PILOT = 32
# An event of probability 1e-3 is missed by this many samples less than once in 3000 times.
_SEARCH = 8192
_MAX_GROWTH = 16


def term_study(study: Study, level: int) -> Study:
    """The ordinary study of one level, or of two, whose last observable entry is a term."""
    modes, steps = (
        tuple(dict.fromkeys(part))
        for part in zip(*study.levels[max(level - 1, 0) : level + 1], strict=True)
    )
    # The terms must be independent, of each other and of the terms of other seeds.
    seed = int(np.random.SeedSequence([study.seed, level]).generate_state(1, np.uint64)[0]) >> 1
    return study.replace(
        modes=modes,
        steps=steps,
        seed=seed,
        trajectories=PILOT,
        tolerance=None,
        max_trajectories=None,
        every=None,
    )


@dataclass(frozen=True)
class Terms:
    """One case's terms so far."""

    study: Study
    index: int
    name: str
    tolerance: float
    summaries: Sequence[Summary]
    costs: Floats

    def __post_init__(self) -> None:
        if not np.isfinite(self._variances).all():
            raise BlowUpError(f"the observable {self.name} is not finite on every trajectory")

    @functools.cached_property
    def counts(self) -> Integers:
        return np.array([summary.present for summary in self.summaries])

    @functools.cached_property
    def _means(self) -> Floats:
        return np.array([each.moments[self.name].mean[-1] for each in self.summaries])

    @functools.cached_property
    def _variances(self) -> Floats:
        return np.array([each.moments[self.name].covariance[-1, -1] for each in self.summaries])

    @property
    def _share(self) -> float:
        """Of the tolerance, for the standard error and for the bias alike."""
        return self.tolerance / math.sqrt(2)

    @property
    def _diagnostics(self) -> Diagnostics:
        return self.summaries[-1].diagnostics or Diagnostics()

    @functools.cached_property
    def _hidden(self) -> tuple[np.ndarray, float]:
        """Which terms may hide rare large values, and the size of those; 0 if none is known."""
        posed = posed_cases(self.study)[self.index]
        observable, doubted, jump = posed.observables[self.name], [], 0.0
        for level, summary in enumerate(self.summaries):
            moments = summary.moments[self.name]
            flat = sampling_checks.constant(moments, 1 + bool(level), rounding(self.study))
            jump = max(
                jump, multilevel.jump(moments.covariance.diagonal() * ~flat, moments.skewness)
            )
            unseen = observable.degree is None and flat[0]
            pulled = level and self._diagnostics.stretching > sampling_checks.STRETCHING
            heavy = sampling_checks.heavy(moments, observable)[-1] and not flat[-1]
            doubted.append(observable.jumps or unseen or pulled or (heavy and not level))
        return np.array(doubted, dtype=bool) & (not posed.problem.equation.deterministic), jump

    @functools.cached_property
    def _safe_variances(self) -> Floats:
        """As if each term that may hide such values had shown two more of them."""
        doubted, jump = self._hidden
        return self._variances + doubted * 2 * jump**2 / self.counts

    @functools.cached_property
    def _errors(self) -> Floats:
        return np.sqrt(self._safe_variances / self.counts)

    def _bias(self, margin: float = 0.0) -> tuple[float, float]:
        """With the changes larger by so many standard errors, and falling that much more slowly.

        A rate that is low by chance would multiply the bias. So it is taken to be at least that
        of the levels' distances, which are far better known, unless the changes rule that out.
        """
        # No scheme beats its order for long, so a faster fall on coarse levels will not last.
        problem = posed_cases(self.study)[self.index].problem
        order, evolution, known = (
            problem.scheme.order(math.inf),
            problem.equation.evolution,
            math.inf,
        )
        if (
            evolution.has_memory
            and self.study.kind != "space"
            and not problem.equation.deterministic
        ):
            known = evolution.variance_order(problem.equation.noise.hurst)
        sizes, errors, x = np.abs(self._means), self._errors, self.study.resolutions
        fastest, clear = 2 if self.study.kind == "space" else order, sizes > 3 * errors

        def fitted(tilt: float) -> float:
            tilted, used = sizes.copy(), np.flatnonzero(clear[1:])[-3:] + 1
            tilted[used] += tilt * errors[used] * np.linspace(-1, 1, len(used))
            return multilevel.weak_rate(
                np.maximum(tilted, errors / 9) * clear, x, fastest=fastest, known=known
            )

        distances = np.sqrt([each.moments[SQUARES].mean[-1] for each in self.summaries])
        strong = multilevel.weak_rate(distances, x, fastest=fastest, known=known)
        rate = max(fitted(margin - 1), min(strong, fitted(-3)) if clear[1:].sum() > 1 else strong)
        moved = np.maximum(sizes + margin * errors, errors * (margin >= 0))
        return multilevel.bias(moved, x, rate), rate

    def _growing(self, margin: float) -> bool:
        real = abs(self._means[-1]) > rounding(self.study) * np.abs(self._means).max()
        return bool(real) and multilevel.growing(
            self._means, self._errors, self.study.resolutions, margin
        )

    def wanted(self) -> Integers:
        """The samples that each term should have next; those it has, once it is done."""
        cap, counts, (doubted, jump) = (
            self.study.max_trajectories or MAX_TRAJECTORIES,
            self.counts,
            self._hidden,
        )
        wanted = counts.copy()
        if np.square(self._errors).sum() > self._share**2:
            # Aiming a little low saves rounds that would add a few samples each.
            wanted = multilevel.allocate(self._safe_variances, self.costs, 0.98 * self._share)
            plain = multilevel.allocate(self._variances + 1e-300, self.costs, self._share).max()
            if plain > cap and not self.study.max_trajectories:
                raise InputError(
                    f"tolerance = {self.tolerance:g} would take about {plain:.0e} "
                    f"trajectories; the limit is {MAX_TRAJECTORIES:.0e}"
                )
            # Their allowance shrinks as they grow, so they must not be sized by it at once.
            wanted = np.where(doubted, np.minimum(wanted, 3 * counts), wanted)
        elif self._unsure_of_bias():
            wanted[1:][-2:] *= 2
        searched = doubted & ((np.arange(len(counts)) == 0) | (not jump))
        wanted = np.maximum(wanted, _SEARCH * searched)
        if posed_cases(self.study)[self.index].observables[self.name].degree != 1:
            # Stopping on the variance of a few skewed values favours samples with a low mean.
            skewness = np.array([each.moments[self.name].skewness[-1] for each in self.summaries])
            matters = np.square(self._errors) > 0.2 * np.square(self._errors).sum()
            wanted = np.maximum(
                wanted, matters * np.minimum(50 * skewness**2, _SEARCH // 8).astype(int)
            )
        wanted[0] = max(
            wanted[0], min(sampling_checks.lognormal_count(self._diagnostics), 16 * _SEARCH)
        )
        return np.maximum(counts, np.minimum(wanted, np.minimum(_MAX_GROWTH * counts, cap)))

    def _unsure_of_bias(self) -> bool:
        """Whether the noise of the last changes leaves it open if the finest level will do."""
        needed = (
            multilevel.allocate(self._safe_variances + 1e-300, self.costs, self._share) @ self.costs
        )
        if self._errors[1:][-2:].max() < self._share / 50 or float(self.counts @ self.costs) > max(
            6 * float(needed), 0.1
        ):
            return False
        open_question = self._bias(-3)[0] < self._share < self._bias(2)[0]
        return open_question or (self._growing(0) and not self._growing(4))

    def result(self) -> tuple[Figures, list[Finding]]:
        study, (doubted, jump) = self.study, self._hidden
        unseen, growing = doubted.any() and not jump, self._growing(1.5)
        variance = math.nan if unseen else np.square(self._errors).sum()
        mean = convergence.estimate(
            self._means.sum(keepdims=True), np.diag([variance]), int(self.counts.min())
        )
        bias, rate = (math.inf, math.nan) if growing else self._bias()
        figures = {key: value[0] for key, value in named("mean", mean).items()} | {
            "bias": bias,
            "weak_rate": rate,
            "rmse": math.hypot(bias, mean.se[0]),
            "tolerance": self.tolerance,
            "too_coarse": bias > self._share,
            "observable_index": list(study.observables).index(self.name),
            "trajectories": self.counts,
            "term": self._means,
            "variance": self._variances,
            "cost": self.costs,
        }
        with np.errstate(all="ignore"):
            said = [*self._shortfalls(figures), *self._finest_level(figures)]
        return figures, located(study, self.index, said)

    def _shortfalls(self, figures: Figures) -> Said:
        if math.isnan(figures["mean_se"]):
            yield (
                "no-variance",
                (
                    f"the observable {self.name} has the same value on all {self.counts.sum()} "
                    "trajectories, so a rarer event may be unseen, and there is no error bar; "
                    "run it with more trajectories"
                ),
            )
        elif math.isinf(figures["bias"]):
            yield (
                "growing-changes",
                (
                    "the changes from level to level still grow, so the finest level is too coarse "
                    "and its bias is not known; add finer levels"
                ),
            )
        elif figures["too_coarse"]:
            finer = (figures["bias"] / self._share) ** (1 / figures["weak_rate"])
            yield (
                "too-coarse",
                (
                    "the finest level is too coarse: its bias is about "
                    f"{figures['bias']:.2g}, and the "
                    f"tolerance leaves {self._share:.2g}; add levels up to {finer:.2g} times finer"
                ),
            )
        if figures["mean_se"] > self._share:
            yield (
                "tolerance-missed",
                "the tolerance is not reached; raise sampling.max_trajectories",
            )
        if sampling_checks.lognormal_count(self._diagnostics) > self.counts[0] + 1:
            yield (
                "heavy-tail",
                "the multiplied noise spreads the paths over orders of magnitude; take a "
                "shorter time",
            )

    def _finest_level(self, figures: Figures) -> Said:
        """What the changes between levels cannot show, as all levels share it."""
        study, found = self.study, self._diagnostics
        squares = self.summaries[-1].moments[SQUARES].mean
        seen: Figures = {"norm": np.sqrt(squares[:2]), "squared neighbours": squares[2:]}
        seen |= {f"{self.name}_mean": figures["mean"], f"{self.name}_mean_se": self._share}
        # A share of the norm, as if the observable moved in step with the energy.
        seen["norm_se"] = seen["norm"] * self._share / (2 * abs(figures["mean"]) + 1e-300)
        last = term_study(study, len(study.levels) - 1)
        case = Evidence(last, posed_cases(study)[self.index], seen, found)
        whole = Evidence(study, case.posed, seen, found)
        said = [*checks.data(case), *checks.stiffness(whole, coarse=False)]
        said += [*checks.aliasing(case), *checks.quadrature(case), *checks.basis(case)]
        # As if the observable moved in step with the energy.
        lost = checks.lost_energy(case) * (case.posed.observables[self.name].degree != 1)
        guess = abs(figures["mean"]) * lost / squares[1] if lost else 0.0
        shown = 0 if study.kind == "space" else max(1.3 * figures["bias"], self.tolerance)
        if not guess <= max(self._share, shown):
            effect = f"may move the mean by about {guess:.2g} beyond the bias shown"
            said.append(checks.damping_message(case, effect))
        yield from (*said, *checks.time_step(case, said))
