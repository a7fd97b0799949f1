"""The law of a linear study, from the plain engine's answers to impulses of noise."""

import numpy as np

from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.solvers.plain.stepping import PlainStepper


class Impulses(PlainStepper):
    """Trajectory n has a unit of noise in interval n, and none elsewhere.

    The one after those starts one standard deviation off, and the next is the mean.
    """

    def noise_by_interval(self, seed, trajectory):
        for interval in range(self.sampler.grid.size):
            yield np.full(self.columns.size, float(interval == trajectory))

    def initial_states(self, seed, trajectories):
        deviations = self.problem.initial_deviations
        if deviations is not None and trajectories == [self.sampler.grid.size]:
            return [self.problem.initial + deviations]
        return [self.problem.initial]


def assert_the_law_is_the_plain_engines(given, note=None):
    """The plain engine is linear in the noise, so its answers to impulses give its covariance."""
    law = linear_law(given)
    stepper = Impulses(given)
    grid = stepper.sampler.grid
    outcomes = stepper.solve(0, list(range(grid.size + 2)))
    for level, outcome in enumerate(outcomes):
        np.testing.assert_allclose(
            law.means[level], outcome.final_state[-1], 1e-9, 1e-11, True, note
        )

    # The first level and the last, on the first one's modes.
    shared = given.space.within(given.levels[0].modes)
    rates = stepper.rates[stepper.columns[0]][shared]
    covariances = np.zeros((rates.size, grid.size + 1, grid.size + 1))
    covariances[:, :-1, :-1] = [given.equation.noise.covariance(grid, rate) for rate in rates.flat]
    covariances[:, -1, -1] = 1

    def by_mode(array):
        return array[shared].reshape(len(array), -1, rates.size)

    weights = [by_mode(each.final_state[:-1] - each.final_state[-1]) for each in outcomes]
    factors = [by_mode(law.level_factor(level)) for level in range(len(outcomes))]
    for first, second in ((0, 0), (0, -1), (-1, -1)):
        expected = np.einsum("iam,mij,jbm->abm", weights[first], covariances, weights[second])
        covariance = np.einsum("iam,ibm->abm", factors[first], factors[second])
        tolerance = 1e-8 * np.abs(expected).max() + 1e-16
        np.testing.assert_allclose(covariance, expected, 0, tolerance, True, note)
