"""The names of the results, which are the variables of a store and the columns of a table."""

from collections.abc import Iterable

PARTS = ("", "_se", "_low", "_high")
"""An estimate, its standard error and the ends of its 95% interval."""
PAIR_COLUMNS = ("coarse_modes", "coarse_steps", "fine_modes", "fine_steps")

_STORE_NAMES = ("trajectory", "time", "i", "j", "k", "final_state", "snapshot", "blow_up_time")
_CASE_NAMES = ("alpha", "hurst", "mu", "rho", "final_time")
_VARIABLES = ("u", "x", "y", "z", "t", "eigenvalue")
_OTHER_COLUMNS = (
    *PAIR_COLUMNS,
    *("pair", "level", "term", "modes", "steps", "observable", "input", "shell"),
    *("table", "published", "error_at_final_time", "rate_at_final_time"),
    *("bias", "rmse", "too_coarse", "variance", "cost", "tolerance", "observable_index"),
)


def with_parts(name: str) -> list[str]:
    return [name + part for part in PARTS]


def result_dimensions(observables: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Each result, with the dimensions that it has beside the axes of the grid."""
    estimates = {"error": ("pair",), "rate": ("pair",), "fitted_rate": (), "norm": ("level",)}
    for name in observables:
        estimates[f"{name}_mean"] = ("level",)
        estimates[f"{name}_weak_error"] = estimates[f"{name}_weak_rate"] = ("pair",)
    results = {each: dims for name, dims in estimates.items() for each in with_parts(name)}
    return results | dict.fromkeys(("rate_bound", "trajectories", "blown_up"), ())


def taken_names(observables: list[str], *, for_parameter: bool) -> set[str]:
    """What a parameter, or else an observable, may not be called, in lower case."""
    taken = {*_STORE_NAMES, *_CASE_NAMES}
    if for_parameter:
        taken |= {*_VARIABLES, *_OTHER_COLUMNS, *observables, *result_dimensions(observables)}
        taken |= {each for name in ("mean", "weak_error", "weak_rate") for each in with_parts(name)}
        taken |= {f"{stem}_{index}" for stem in ("level", "term") for index in range(32)}
    return {name.lower() for name in taken}


ESTIMATE_DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        [*with_parts("mean"), "bias", "weak_rate", "rmse", "tolerance", "too_coarse"], ()
    ),
    "observable_index": (),
    **dict.fromkeys(("trajectories", "term", "variance", "cost"), ("level",)),
}
