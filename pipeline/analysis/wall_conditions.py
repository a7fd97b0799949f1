"""Whether the walls of a box give a linear operator the conditions that it needs.

The basis has one condition at each end, as diffusion does. Transport takes one in all, where it
flows in, and dispersion takes three. Their Galerkin matrices then reflect what reaches a wall, and
more modes do not mend that.
"""

from collections.abc import Iterator

from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.principal_part import Skeleton, principal_parts
from tfspde.spde.operators.terms import Form, LinearTerm
from tfspde.spde.space.boundaries.interface import Ends
from tfspde.spde.space.box import Box
from tfspde.spde.space.interface import SPACE_NAMES


def wall_condition_messages(study_case: StudyCase, skeleton: Skeleton) -> Iterator[str]:
    """One for each field and axis along which an odd derivative leads, and the walls do not suit.

    Only constant coefficients are judged, as one that varies may be 0 on the walls.
    """
    space = skeleton.equation.space
    if not isinstance(space, Box):
        return
    for field in skeleton.equation.fields:
        own_terms = [term for term in field.linear.terms if term.source == field.name]
        for axis, ends in enumerate(space.ends):
            order, coefficient = _highest_odd_derivative(own_terms, axis)
            if ends.periodic or not order or (order == 1 and _lets_through(ends, coefficient)):
                continue
            if principal_parts(skeleton, (axis,))[field.name].damping < order:
                yield f"{study_case.written[field.name, 'linear']} {_complaint(order, axis)}"


def _highest_odd_derivative(terms: list[LinearTerm], axis: int) -> tuple[int, float]:
    """The order and the coefficient of that along this axis alone; both 0 if there is none."""
    derivatives = [(0, 0.0)]
    for term in terms:
        match term.chain:
            case (Form(test, float(coefficient), trial, None),) if not any(test):
                if trial[axis] % 2 and trial[axis] == sum(trial):
                    derivatives.append((trial[axis], term.factor * coefficient))
    return max(derivatives)


def _lets_through(ends: Ends, coefficient: float) -> bool:
    """Whether coefficient·∂u flows in through a Dirichlet wall, and out through another kind."""
    inflow, outflow = ends if coefficient < 0 else reversed(ends)
    return inflow.vanishes and not outflow.vanishes


def _complaint(order: int, axis: int) -> str:
    name = SPACE_NAMES[axis]
    advice = f"make {name} periodic, or add a stronger damping of fine modes"
    if order == 1:
        advice = f'take "dirichlet" where it flows in and "neumann" where it flows out, {advice}'
    return (
        f"has an odd highest derivative along {name}, which the walls' conditions do not suit, so "
        f"what reaches a wall comes back, with any number of modes; {advice}"
    )
