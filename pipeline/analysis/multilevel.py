"""What the terms of a multilevel estimate say: how many samples each needs, and the result."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.pipeline.analysis import arrivals, biases, checks, sampling_checks
from tfspde.pipeline.analysis.bias_checks import estimate_limit, misleading_biases
from tfspde.pipeline.analysis.evidence import Evidence, located
from tfspde.pipeline.analysis.figures import Figures, Named, named, rounding
from tfspde.pipeline.analysis.summary import SQUARES, Summary
from tfspde.pipeline.errors import BlowUpError, InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.keys import MAX_TRAJECTORIES
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import BIAS_DIRECTIONS
from tfspde.pipeline.study.path_observables import first_times, reached_name
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.spde.analysis import convergence, multilevel
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.analysis.watching import watching_order
from tfspde.spde.arrays import Floats, Integers

PILOT = 32
# An event of probability 1e-3 is missed by this many samples less than once in 3000 times.
_SEARCH = 8192
# The factor by which a term may grow in one round; less if its variance includes an allowance.
_MOST_GROWTH = 16
_MOST_GROWTH_IN_DOUBT = 3
# Aiming a little below the wanted error saves rounds that would add a few samples each.
_AIM = 0.98
# A term with this share of the variance needs so many samples for each unit of squared skewness.
_WEIGHTY_SHARE = 0.2
_SAMPLES_A_SQUARED_SKEWNESS = 50
# A change stands out of its noise at this many standard errors.
_CLEAR = 3
# No rate in the modes is trusted to last beyond this.
_FASTEST_IN_SPACE = 2
# Telling whether the finest level will do may cost this many times the estimate, or these seconds.
_COST_OF_CERTAINTY = 6
_SECONDS_OF_CERTAINTY = 0.1
# Changes whose error is this share of the allowed bias are known well enough.
_KNOWN_SHARE = 0.02
# Keeps a variance of zero from dividing by zero.
_TINY = 1e-300


def term_study(study: Study, level: int) -> Study:
    """The ordinary study of one level, or of two, whose last observable entry is a term."""
    levels = study.levels[max(level - 1, 0) : level + 1]
    # The terms must be independent, of each other and of the terms of other seeds.
    (random_bits,) = np.random.SeedSequence([study.seed, level]).generate_state(1, np.uint64)
    return study.replace(
        # What the levels do not refine is given once.
        modes=tuple(sorted({each.modes for each in levels})),
        steps=tuple(sorted({each.steps for each in levels})),
        # A study's seed has 63 bits.
        seed=int(random_bits) // 2,
        trajectories=PILOT,
        tolerance=None,
        max_trajectories=None,
        every=None,
    )


class Verdict(NamedTuple):
    """One case's estimate."""

    named: Named
    warnings: list[Finding]
    unchecked: list[Finding]


class _Bias(NamedTuple):
    size: float
    rate: float


@dataclass(frozen=True)
class Terms:
    """One case's terms so far."""

    study: Study
    index: int
    name: str
    """Of the observable."""
    tolerance: float
    summaries: Sequence[Summary]
    costs: Floats

    def __post_init__(self) -> None:
        if not np.isfinite(self._variances).all():
            raise BlowUpError(f"the observable {self.name} is not finite on every trajectory")

    @functools.cached_property
    def counts(self) -> Integers:
        return np.array([summary.present for summary in self.summaries])

    def wanted(self) -> Integers:
        """The samples that each term should have next; those it has, once it is done."""
        wanted = self.counts.copy()
        if np.square(self._errors).sum() > self._share**2:
            wanted = self._wanted_for_the_variance()
        elif self._unsure_of_bias():
            last_two_changes = slice(max(len(wanted) - 2, 1), None)
            wanted[last_two_changes] *= 2
        wanted = np.maximum(wanted, self._wanted_for_the_tails())
        most = np.minimum(_MOST_GROWTH * self.counts, self._cap)
        return np.maximum(self.counts, np.minimum(wanted, most))

    def result(self) -> Verdict:
        unseen = self._in_doubt.any() and not self._jump
        variance = math.nan if unseen else np.square(self._errors).sum()
        total = self._means.sum(keepdims=True)
        mean = convergence.estimate(total, np.diag([variance]), int(self.counts.min()))
        bias = _Bias(math.inf, math.nan) if self._growing(margin=1.5) else self._bias()

        figures = {key: value[0] for key, value in named("mean", mean).items()}
        figures |= {
            "bias": bias.size,
            "weak_rate": bias.rate,
            "rmse": math.hypot(bias.size, mean.se[0]),
            "tolerance": self.tolerance,
            "too_coarse": bias.size > self._share,
            "observable_index": list(self.study.observables).index(self.name),
            "trajectories": self.counts,
            "term": self._means,
            "variance": self._variances,
            "cost": self.costs,
        }
        for direction in BIAS_DIRECTIONS:
            comparison = self._diagnostics.comparisons.get(direction)
            if comparison and self.name in comparison.means:
                figures |= biases.bias_parts(f"{direction}_bias", comparison.means[self.name])

        with np.errstate(all="ignore"):
            warnings = [*self._shortfalls(figures), *self._finest_level(figures), *self._arrivals()]
        unchecked = [
            *biases.unchecked(self._diagnostics),
            *biases.unwatched(self._study_case, self._diagnostics),
        ]
        return Verdict(
            figures,
            located(self.study, self.index, warnings),
            located(self.study, self.index, unchecked),
        )

    @property
    def _study_case(self) -> StudyCase:
        return study_cases(self.study)[self.index]

    @property
    def _moments(self) -> list[Moments]:
        """Of the observable, for each term. Their last entry is the term."""
        return [summary.moments[self.name] for summary in self.summaries]

    @functools.cached_property
    def _means(self) -> Floats:
        return np.array([moments.mean[-1] for moments in self._moments])

    @functools.cached_property
    def _variances(self) -> Floats:
        return np.array([moments.covariance[-1, -1] for moments in self._moments])

    @property
    def _share(self) -> float:
        """Of the tolerance, for the standard error and for the bias alike."""
        return self.tolerance / math.sqrt(2)

    @property
    def _cap(self) -> int:
        return self.study.max_trajectories or MAX_TRAJECTORIES

    @property
    def _diagnostics(self) -> Diagnostics:
        return self.summaries[-1].diagnostics or Diagnostics()

    def _flat(self, term: int) -> np.ndarray:
        """For each entry of a term's moments, whether it varies by rounding at most."""
        levels = 2 if term else 1
        return sampling_checks.constant(self._moments[term], levels, rounding(self.study))

    @functools.cached_property
    def _in_doubt(self) -> np.ndarray:
        """For each term, whether it may hide rare large values."""
        observable = self._study_case.observables[self.name]
        doubts = np.zeros(len(self.summaries), dtype=bool)
        if self._study_case.problem.equation.deterministic:
            return doubts
        for term, moments in enumerate(self._moments):
            flat = self._flat(term)
            unseen = observable.degree is None and flat[0]
            if term:
                has_tail = self._diagnostics.stretching > sampling_checks.STRETCHING
            else:
                has_tail = sampling_checks.heavy(moments, observable)[-1] and not flat[-1]
            doubts[term] = observable.jumps or unseen or has_tail
        return doubts

    @functools.cached_property
    def _jump(self) -> float:
        """The size of such values; 0 if none is known."""
        return max(
            multilevel.jump(moments.covariance.diagonal() * ~self._flat(term), moments.skewness)
            for term, moments in enumerate(self._moments)
        )

    @functools.cached_property
    def _safe_variances(self) -> Floats:
        """As if each term that may hide rare values had shown two more of them."""
        allowance = np.where(self._in_doubt, 2 * self._jump**2 / self.counts, 0.0)
        return self._variances + allowance

    @functools.cached_property
    def _errors(self) -> Floats:
        return np.sqrt(self._safe_variances / self.counts)

    def _wanted_for_the_variance(self) -> Integers:
        plain = multilevel.allocate(self._variances + _TINY, self.costs, self._share).max()
        if plain > self._cap and not self.study.max_trajectories:
            raise InputError(
                f"tolerance = {self.tolerance:g} would take about {plain:.0e} trajectories; the "
                f"limit is {MAX_TRAJECTORIES:.0e}"
            )
        wanted = multilevel.allocate(self._safe_variances, self.costs, _AIM * self._share)
        # An allowance shrinks as its term grows, so the term must not be sized by it at once.
        cautious = np.minimum(wanted, _MOST_GROWTH_IN_DOUBT * self.counts)
        return np.where(self._in_doubt, cautious, wanted)

    def _wanted_for_the_tails(self) -> Integers:
        """The least samples with which each term's variance can be believed."""
        searched = self._in_doubt.copy()
        if self._jump:
            # The size of a rare value is known, and the changes have their allowance for it.
            searched[1:] = False
        wanted = np.where(searched, _SEARCH, 0)
        if self._study_case.observables[self.name].degree != 1:
            # Stopping on the variance of a few skewed values favours samples with a low mean.
            skewness = np.array([moments.skewness[-1] for moments in self._moments])
            for_skewness = np.minimum(_SAMPLES_A_SQUARED_SKEWNESS * skewness**2, _SEARCH // 8)
            variances = np.square(self._errors)
            weighty = variances > _WEIGHTY_SHARE * variances.sum()
            wanted = np.maximum(wanted, np.where(weighty, for_skewness.astype(int), 0))
        lognormal = min(sampling_checks.lognormal_count(self._diagnostics), 16 * _SEARCH)
        wanted[0] = max(wanted[0], lognormal)
        return wanted

    def _bias(self, margin: float = 0.0) -> _Bias:
        """With the changes larger by so many standard errors, and falling that much more slowly.

        A rate that is low by chance would multiply the bias. So the weak rate is taken to be at
        least the strong one, which is far better known, unless the samples exclude that.
        """
        distances = np.sqrt([summary.moments[SQUARES].mean[-1] for summary in self.summaries])
        if any(summary.blown_up for summary in self.summaries):
            # Those of the trajectories that are left say nothing.
            distances[:] = 0
        strong_rate = min(self._rate_of(distances), self._watching_order)
        if self._clear[1:].sum() > 1:
            strong_rate = min(strong_rate, self._tilted_rate(-_CLEAR))
        cautious_rate = self._tilted_rate(margin - 1)
        rate = max(cautious_rate, strong_rate)
        # A change that is small by chance counts as its error, unless the least bias is asked for.
        least = self._errors if margin >= 0 else 0.0
        changes = np.maximum(np.abs(self._means) + margin * self._errors, least)
        return _Bias(multilevel.bias(changes, self.study.resolutions, rate), rate)

    @property
    def _watching_order(self) -> float:
        if self.study.kind == "space":
            return math.inf
        study_case = self._study_case
        return watching_order(study_case.problem.equation, study_case.observables[self.name])

    @property
    def _clear(self) -> np.ndarray:
        return np.abs(self._means) > _CLEAR * self._errors

    def _tilted_rate(self, tilt: float) -> float:
        """Of the last clear changes, with the first so many errors smaller and the last larger."""
        sizes = np.abs(self._means)
        used = np.flatnonzero(self._clear[1:])[-3:] + 1
        sizes[used] += tilt * self._errors[used] * np.linspace(-1, 1, len(used))
        positive = np.maximum(sizes, self._errors / _CLEAR**2)
        return self._rate_of(np.where(self._clear, positive, 0.0))

    def _rate_of(self, changes: Floats) -> float:
        # No scheme beats its order for long, so a faster fall on coarse levels will not last.
        equation = self._study_case.problem.equation
        fastest = self._study_case.problem.scheme.order(math.inf)
        if math.isfinite(self._watching_order):
            fastest = min(fastest, 1.0)
        known = math.inf
        if self.study.kind == "space":
            fastest = _FASTEST_IN_SPACE
        elif equation.evolution.has_memory and not equation.deterministic:
            known = equation.evolution.variance_order(equation.noise.roughness)
        return multilevel.weak_rate(changes, self.study.resolutions, fastest=fastest, known=known)

    def _growing(self, margin: float) -> bool:
        if abs(self._means[-1]) <= rounding(self.study) * np.abs(self._means).max():
            return False
        return multilevel.growing(self._means, self._errors, self.study.resolutions, margin)

    def _unsure_of_bias(self) -> bool:
        """Whether the noise of the last changes leaves it open if the finest level will do."""
        if self._errors[1:][-2:].max() < _KNOWN_SHARE * self._share:
            return False
        needed = multilevel.allocate(self._safe_variances + _TINY, self.costs, self._share)
        allowed = max(_COST_OF_CERTAINTY * float(needed @ self.costs), _SECONDS_OF_CERTAINTY)
        if float(self.counts @ self.costs) > allowed:
            return False
        may_do = self._bias(margin=-3).size < self._share
        may_not_do = self._bias(margin=2).size > self._share
        may_grow = self._growing(margin=0) and not self._growing(margin=4)
        return (may_do and may_not_do) or may_grow

    def _shortfalls(self, figures: Named) -> Iterator[Finding]:
        if math.isnan(figures["mean_se"]):
            yield Finding(
                "no-variance",
                f"the observable {self.name} has the same value on all {self.counts.sum()} "
                "trajectories, so a rarer event may be unseen, and there is no error bar; run it "
                "with more trajectories",
            )
        elif math.isinf(figures["bias"]):
            yield Finding(
                "growing-changes",
                "the changes from level to level still grow, so the finest level is too coarse "
                "and its bias is not known; add finer levels",
            )
        elif figures["too_coarse"]:
            finer = (figures["bias"] / self._share) ** (1 / figures["weak_rate"])
            yield Finding(
                "too-coarse",
                f"the finest level is too coarse: its bias is about {figures['bias']:.2g}, and "
                f"the tolerance leaves {self._share:.2g}; add levels up to {finer:.2g} times finer",
            )
        if figures["mean_se"] > self._share:
            yield Finding(
                "tolerance-missed", "the tolerance is not reached; raise sampling.max_trajectories"
            )
        if sampling_checks.lognormal_count(self._diagnostics) > self.counts[0] + 1:
            yield Finding(
                "heavy-tail",
                "the multiplied noise spreads the paths over orders of magnitude; take a shorter "
                "time",
            )

    def _arrivals(self) -> Iterator[Finding]:
        """Of the paths that never reached a first time, and of those that blew up."""
        if self.name in first_times(self.study.observable_keys):
            # The term with the most samples need not be near the finest level, so all are summed.
            chance = sum(each.moments[reached_name(self.name)].mean[-1] for each in self.summaries)
            yield from arrivals.never_arrived(self.name, min(1 - chance, 1), int(self.counts[0]))
        finest = self.summaries[-1]
        if finest.blow_ups:
            term = study_cases(term_study(self.study, len(self.summaries) - 1))[self.index]
            yield from arrivals.doubted_blow_ups(term, *finest.blow_ups[0])

    def _finest_level(self, figures: Named) -> Iterator[Finding]:
        """What the changes between levels cannot show, as all levels share it."""
        # The basis's error is judged as if the observable moved in step with ‖u‖².
        relative_error = self._share / (2 * abs(figures["mean"]) + _TINY)
        norm = Figures({"norm": 1.0, "norm_se": relative_error})
        yield from checks.of_the_data(
            Evidence(self.study, self._study_case, norm, self._diagnostics)
        )
        limit = estimate_limit(self.study, self.name, self._share, figures["bias"])
        yield from misleading_biases(self._study_case, self._diagnostics, limit)
