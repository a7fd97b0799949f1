"""The key `linear`: what it rules out, and when to point to it."""

from collections.abc import Iterator

from tfspde.pipeline.study.model import Study
from tfspde.spde.expressions.tree import ExpressionError
from tfspde.spde.model.calculus import by_chain_rule
from tfspde.spde.model.equation import Equation, Field
from tfspde.spde.model.linear import linear_terms_in
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.walls import is_dirichlet
from tfspde.spde.operators.partition import MAX_UNKNOWNS, Partition
from tfspde.spde.operators.terms import largest_rate

# A term of the drift without derivatives is worth moving if it does this much in one step.
_NOTABLE_CHANGE = 0.25


def conflicts(study: Study) -> Iterator[str]:
    """A rule: the keys that `linear` does not go with."""
    for field in ("u", *study.fields):
        text = study.keys_of(field).get("linear")
        if text is None or text.tree == 0:
            continue
        place = study.place_of(field, "linear")
        if any(order != 1 for order in study.values_of("time_order")):
            yield (
                f"{place} is for time_order = 1; with another order, write a function of the "
                "Laplacian as `operator`, and put other terms in the drift"
            )
        if study.noise_steps:
            yield (
                f"{place} needs each step's own noise; leave discretization.noise_steps out. "
                'scheme = "exponential" convolves white noise exactly'
            )


def refuse_too_large(equation: Equation, modes: int) -> None:
    """Raises `ExpressionError` if L's matrix on a level with these modes is beyond the limit."""
    if not equation.coupled:
        return
    space = equation.space
    # A domain's functions are not known yet, and it has at least this many.
    shape = space.shape(modes) if space.along_axes else (modes**space.dimension,)
    partition = Partition(shape, equation.reaches, len(equation.fields))
    if partition.fits:
        return
    count = f"{partition.size} unknowns"
    if partition.blocks > 1:
        count = f"{partition.blocks} blocks of {count}"
    raise ExpressionError(
        f"on the finest level it couples {count}; the limit is one matrix of {MAX_UNKNOWNS}, or "
        "blocks with as many entries. Take fewer modes, or keep the terms with constant "
        "coefficients here and put the rest in the drift"
    )


def refuse_jumps_beside_a_flux(equation: Equation, field: Field) -> None:
    """Raises `ExpressionError` if L w would need a term on the wall, which only a box has."""
    lift = equation.lift
    if lift is None or equation.space.along_axes or is_dirichlet(equation.space):
        return
    sources = {equation.names.index(term.source) for term in field.linear.terms}
    if not any(map(lift.has_values, sources)):
        return
    try:
        by_chain_rule(field.linear.written, equation.names)
    except ExpressionError as error:
        raise ExpressionError(
            f"{error}. On a [domain] with a flux through its wall, smooth the coefficient, as "
            "with tanh"
        ) from None


def linear_advice(problem: Problem) -> str:
    """If a drift has linear terms that limit the step: where they belong, to end a sentence."""
    equation = problem.equation
    if not equation.evolution.ordinary:
        return ""
    tau = problem.final_time / problem.levels[0].steps
    places = []
    for field in equation.fields:
        if callable(field.drift.written):
            continue
        terms = linear_terms_in(field.drift.written, equation.space, equation.names)
        has_derivatives = any(term.order > 0 for term in terms)
        if has_derivatives or tau * largest_rate(terms, equation.space, 1.0) > _NOTABLE_CHANGE:
            places.append("equation.linear" if field.name == "u" else f"fields.{field.name}.linear")
    if not places:
        return ""
    return (
        f", or move the drift's linear terms into {' and '.join(places)}, where they set no limit "
        "on the step"
    )
