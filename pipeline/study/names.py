"""The names of the results, which are the variables of a store and the columns of a table."""

from collections.abc import Collection, Iterable

PARTS = ("", "_se", "_low", "_high")
"""An estimate, its standard error and the ends of its 95% interval."""
PAIR_COLUMNS = ("coarse_modes", "coarse_steps", "fine_modes", "fine_steps")
BIAS_DIRECTIONS = ("step", "modes")
BIASES = ("step_bias", "step_bias_se", "modes_bias", "modes_bias_se")
"""Of a mean on the finest level."""

Dimensions = dict[str, tuple[str, ...]]
"""Each result, with the dimensions that it has beside the axes of the grid."""
_OF_A_CASE: tuple[str, ...] = ()
_OF_A_LEVEL = ("level",)
_OF_A_PAIR = ("pair",)


def with_parts(name: str) -> list[str]:
    return [name + part for part in PARTS]


def bias_stem(observable: str) -> str:
    """What the names of an observable's biases start with. The norm's own are norm_step_bias."""
    return "norm_mean" if observable == "norm" else observable


def bias_names(observables: Iterable[str]) -> list[str]:
    stems = ["norm", *map(bias_stem, observables)]
    return [f"{stem}_{bias}" for stem in stems for bias in BIASES]


def result_dimensions(observables: Collection[str]) -> Dimensions:
    """Of `run`, `exact` and `Store.rates`."""
    estimates = {
        "error": _OF_A_PAIR,
        "rate": _OF_A_PAIR,
        "fitted_rate": _OF_A_CASE,
        "norm": _OF_A_LEVEL,
    }
    for name in observables:
        estimates[f"{name}_mean"] = _OF_A_LEVEL
        estimates[f"{name}_weak_error"] = _OF_A_PAIR
        estimates[f"{name}_weak_rate"] = _OF_A_PAIR

    results: Dimensions = {}
    for name, dimensions in estimates.items():
        results |= dict.fromkeys(with_parts(name), dimensions)
    plain = ["rate_bound", "trajectories", "blown_up", *bias_names(observables)]
    return results | dict.fromkeys(plain, _OF_A_CASE)


ESTIMATE_DIMENSIONS: Dimensions = {
    **dict.fromkeys(with_parts("mean"), _OF_A_CASE),
    **dict.fromkeys(("bias", "weak_rate", "rmse", "tolerance", "too_coarse"), _OF_A_CASE),
    **dict.fromkeys(("observable_index", *BIASES), _OF_A_CASE),
    **dict.fromkeys(("trajectories", "term", "variance", "cost"), _OF_A_LEVEL),
}
