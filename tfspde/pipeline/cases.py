"""From one case of a study to the numbers that the core takes, and what to warn of."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..spde import theory
from ..spde.arrays import Floats
from ..spde.basis import INDEX_NAMES, SPACE_NAMES, Box, corner
from ..spde.covariance import Noise
from ..spde.drift import Drift
from ..spde.expression import ExpressionError, Node, bind, evaluate, names
from ..spde.observables import Integral, Observable, PointValue
from ..spde.problem import Problem
from ..spde.quadrature import project, project_samples
from ..spde.schemes import SCHEMES
from .errors import InputError
from .study.external import GivenFunction
from .study.model import SECTION_OF, Case, Study

_QUADRATURE_WARNING = 1e-6


def _bound(study: Study, case: Case, key: str, text: str) -> Node:
    try:
        return bind(study.tree(key, text), case)
    except ExpressionError as error:
        where = f"{SECTION_OF[key]}.{key}" if key in SECTION_OF else "the observable"
        raise InputError(f'{where} = "{text}" at {study.describe(case)}: {error}') from None


def drift_of(study: Study, case: Case) -> Drift:
    if isinstance(study.drift, GivenFunction):
        return Drift(rest=functools.partial(_call, study.drift, case))
    return Drift.of(_bound(study, case, "drift", study.drift))


def _call(function: GivenFunction, case: Case, values: Mapping[str, Any]) -> Floats:
    return function.call({**case, **values})


def is_stepped(study: Study, case: Case, *, forced: bool) -> bool:
    return forced or bool(study.snapshots) or not drift_of(study, case).linear


def observables_of(study: Study, case: Case) -> dict[str, Observable]:
    return {
        name: Integral(_bound(study, case, "integral", what))
        if isinstance(what, str)
        else PointValue(what)
        for name, what in study.observables.items()
    }


def problem_of(study: Study, case: Case) -> Problem:
    """Raises `InputError` if the data are not finite."""
    scheme, drift = SCHEMES[study.scheme], drift_of(study, case)
    return Problem(
        box=study.box,
        alpha=case["alpha"],
        final_time=case["final_time"],
        noise=Noise(case["hurst"], case["mu"]),
        drift=drift,
        sigma=_sigma(study, case),
        initial=_initial(study, case)[0],
        forcing=_projected(study, "drift", drift.forcing)[0],
        scheme=scheme,
        levels=study.levels,
        noise_steps=study.noise_steps if scheme.takes_noise_steps else None,
        stop_one_step_short=study.stop_one_step_short,
        drift_grid=study.drift_grid,
        snapshots=study.snapshots,
    )


def _sigma_at(study: Study, case: Case, eigenvalues: Floats, wavenumbers: Any) -> Any:
    values = dict(zip(INDEX_NAMES, wavenumbers, strict=False)) | {"eigenvalue": eigenvalues}
    return evaluate(_bound(study, case, "sigma", study.sigma), values)


def _sigma(study: Study, case: Case) -> Floats:
    box, modes = study.box, study.modes[-1]
    eigenvalues = box.eigenvalues(modes)
    wavenumbers = np.ix_(*[box.wavenumbers(modes).astype(float)] * box.dimension)
    sigma = np.array(
        np.broadcast_to(_sigma_at(study, case, eigenvalues, wavenumbers), eigenvalues.shape)
    )
    # The constant mode has no negative power of its eigenvalue: such noise has mean zero in space.
    sigma[(eigenvalues == 0) & np.isinf(sigma)] = 0
    if not (usable := np.abs(sigma) < 1e50).all():
        mode = box.labels(modes)[np.argwhere(~usable)[0]].tolist()
        raise InputError(
            f'noise.sigma = "{study.sigma}" is {sigma[~usable][0]} for the mode {mode} at '
            f"{study.describe(case)}; it must be finite and below 1e50"
        )
    return sigma


def _initial(study: Study, case: Case) -> tuple[Floats, float]:
    if isinstance(study.initial, str):
        return _projected(study, "initial", _bound(study, case, "initial", study.initial))
    given, modes = study.given_array, study.modes[-1]
    if given is None or given.values is None:
        raise InputError("the initial array of this study is not at hand; pass it again")
    if given is study.initial:
        return project_samples(study.box, modes, given.values), 0.0
    kept = given.values[corner(modes, given.values.ndim)]
    return np.pad(kept, [(0, modes - size) for size in kept.shape]), 0.0


def _projected(study: Study, key: str, node: Node | None) -> tuple[Floats, float]:
    coefficients, error = _project(study.box, study.modes[-1], node or 0.0)
    if not math.isfinite(error):
        raise InputError(f'equation.{key} = "{getattr(study, key)}" is not finite all over the box')
    return coefficients, error


@functools.lru_cache(maxsize=4)
def _project(box: Box, modes: int, node: Node) -> tuple[Floats, float]:
    if node == 0:
        return np.zeros((modes,) * box.dimension), 0.0
    return project(box, modes, lambda *x: evaluate(node, dict(zip(SPACE_NAMES, x, strict=False))))


def _noise_decay(study: Study, case: Case) -> tuple[float, float]:
    return theory.noise_decay(study.box, functools.partial(_sigma_at, study, case))


def rate_bound(study: Study, case: Case) -> float:
    """The order that the paper proves for this kind of study, or NaN."""
    # The paper analyses one scheme, and its bound in space holds for the undiscretised time.
    if study.kind == "ensemble" or (study.kind != "space" and study.scheme != "split-euler"):
        return math.nan
    noise, rho = Noise(case["hurst"], case["mu"]), _noise_decay(study, case)[1]
    time, space = theory.paper_orders(study.box, case["alpha"], noise, rho, drift_of(study, case))
    if study.kind != "joint":
        return time if study.kind == "time" else space
    pace = np.diff(np.log(study.modes)) / np.diff(np.log(study.steps))
    return min(time, space * float(pace.min()))


def review(study: Study) -> Iterator[str]:
    """Warnings about a study. Raises `InputError` for data that are not finite.

    It looks at every case, except that the costly projections are tried on the first few.
    """
    first, rough = study.cases[0], []
    for case in study.cases:
        drift_of(study, case), observables_of(study, case)
        rho = _noise_decay(study, case)[0]
        if theory.regularity(case["alpha"], case["hurst"], rho, len(study.lengths)) <= 0:
            rough.append(case)
    if rough:
        yield (
            f"the noise is too rough for a solution to exist at {study.describe(rough[0])}"
            + (f" and in {len(rough) - 1} more case(s)" if rough[1:] else "")
            + f": with sigma ~ eigenvalue^-rho it takes 2 rho + 2 alpha min(hurst, 1) > "
            f"{len(study.lengths) / 2:g}. The figures will grow with the number of modes."
        )
    distinct = {
        tuple(case[name] for name in ("rho", *study.parameters)): case for case in study.cases
    }
    errors = dict.fromkeys(("initial", "drift"), 0.0)
    for case in list(distinct.values())[:8]:
        _sigma(study, case)
        forcing = _projected(study, "drift", drift_of(study, case).forcing)
        for key, (_, error) in zip(errors, (_initial(study, case), forcing), strict=True):
            errors[key] = max(errors[key], error)
    for key, error in errors.items():
        if error > _QUADRATURE_WARNING:
            yield f"equation.{key} is not smooth: its projection is only good to about {error:.0e}"
    if study.noise_steps and not SCHEMES[study.scheme].takes_noise_steps:
        yield f"noise_steps has no effect on the scheme {study.scheme}"
    if study.max_trajectories and not study.tolerance and not study.observables:
        yield "max_trajectories has no effect without tolerance"
    for name in set(study.parameters) - _used_names(study):
        yield f"parameters.{name} = {first[name]:g} is not used in any expression"


def _used_names(study: Study) -> set[str]:
    texts = [(key, getattr(study, key)) for key in ("drift", "initial", "sigma")]
    texts += [("integral", what) for what in study.observables.values()]
    used = {n for key, text in texts if isinstance(text, str) for n in names(study.tree(key, text))}
    return used | set(study.drift.wanted if isinstance(study.drift, GivenFunction) else ())
