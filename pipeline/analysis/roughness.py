"""In words: which figures of a case have no limit as its levels grow."""

from collections.abc import Iterator

from tfspde.pipeline.analysis.norms import Norm
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.principal_part import Skeleton
from tfspde.spde.analysis.regularity import Regularity, regularities
from tfspde.spde.evolution import VELOCITY
from tfspde.spde.expressions.tree import Node
from tfspde.spde.model.colour import Colour
from tfspde.spde.model.equation import Equation, Field
from tfspde.spde.model.observables import Observable

_GROWS = "The figures will grow with the number of modes."
# A gain below this is zero but for the rounding of hurst + time_order + integration - 1.
_NO_GAIN = 1e-12


def roughness_messages(study_case: StudyCase, skeleton: Skeleton, norm: Norm) -> list[str]:
    """Only the first kind of trouble is told, since the later kinds follow from it."""
    if messages := list(_too_rough_in_time(skeleton.equation)):
        return messages
    if study_case.problem.modes == 1:
        return []
    families = regularities(skeleton)
    if messages := list(_no_solution(skeleton.equation, families)):
        return messages
    if messages := list(_terms_without_limit(study_case, skeleton, families)):
        return messages
    return [
        *_norm_without_limit(skeleton.equation, families, norm),
        *_observables_without_limit(study_case, families),
    ]


def _whose(equation: Equation, name: str) -> str:
    return f" of {name}" if len(equation.fields) > 1 else ""


def _colour(equation: Equation, name: str) -> Colour | None:
    sigma = equation.fields[equation.names.index(name)].sigma
    return sigma if isinstance(sigma, Colour) else None


def _smoother(equation: Equation, name: str, whose: str = "") -> str:
    """How to make a field's noise smoother in space."""
    colour = _colour(equation, name)
    return colour.cure.format(whose) if colour else f"Let sigma{whose} fall faster"


def _too_rough_in_time(equation: Equation) -> Iterator[str]:
    if equation.evolution.noise_gain(equation.noise.roughness) > _NO_GAIN:
        return
    for field in equation.fields:
        if field.has_noise:
            yield (
                f"the noise{_whose(equation, field.name)} is too rough in time for a solution to "
                "exist: it takes hurst + time_order + integration > 1. The figures will grow with "
                "the number of steps. Raise noise.integration or hurst"
            )


def _no_solution(equation: Equation, families: list[Regularity]) -> Iterator[str]:
    told = set()
    for name in equation.names:
        roughest = _roughest(families, name)
        if roughest.of(name) > 0 or roughest.roughest_source(name) in told:
            continue
        origin, key = roughest.roughest_source(name)
        told.add((origin, key))
        whose = _whose(equation, origin)
        if key == "initial_spectrum":
            yield (
                f"the initial spectrum{whose} falls too slowly for {name} to have a finite norm, "
                f"and too little smooths it. {_GROWS} Let it fall faster"
            )
        elif roughest.by_source[origin, key][origin] > 0:
            yield (
                f"the noise{whose} is too rough for {name}, which takes derivatives of what it "
                f"drives, to exist. {_GROWS} {_smoother(equation, origin)}, or let {name} diffuse "
                "more"
            )
        elif _colour(equation, origin):
            yield (
                f"the noise{whose} is too rough in space for a solution to exist. {_GROWS} "
                f"{_smoother(equation, origin)}"
            )
        else:
            yield (
                f"the noise{whose} is too rough for a solution to exist: with sigma ~ "
                "eigenvalue^-rho over the modes of d axes it takes 2 rho + "
                f"{equation.evolution.smoothing_text} > d/2. {_GROWS} Let sigma fall faster along "
                "every axis"
            )


def _terms_without_limit(
    study_case: StudyCase, skeleton: Skeleton, families: list[Regularity]
) -> Iterator[str]:
    equation = skeleton.equation
    for field, drift in zip(equation.fields, skeleton.drifts, strict=True):
        if reason := _drift_reason(drift, families):
            yield (
                f"{study_case.written[field.name, 'drift']} has no limit as it stands: {reason}. "
                "If only the drift's mean grows, as in the KPZ equation, take that off"
            )
        if any(family.chain_rule_diverges(field) for family in families):
            yield _integral_text(equation, field)


def _drift_reason(drift: Node, families: list[Regularity]) -> str | None:
    for family in families:
        if name := family.too_rough_for(drift):
            return _reason(family, name)
    return None


def _integral_text(equation: Equation, field: Field) -> str:
    whose = _whose(equation, field.name)
    if _colour(equation, field.name):
        integral = "Stratonovich's" if equation.noise.quadratic_variation else "Young's"
        return (
            f"the noise{whose} is too rough in space for {integral} integral of a multiplier. "
            f"{_GROWS} {_smoother(equation, field.name)}"
        )
    if equation.noise.quadratic_variation:
        return (
            f"Stratonovich's integral{whose} needs a finite sum of sigma². {_GROWS} Let sigma "
            'fall faster, or take "ito"'
        )
    gain = equation.evolution.chain_rule_text
    return (
        f"the noise{whose} is too rough in space for Young's integral of a multiplier: with sigma "
        f"~ eigenvalue^-rho over the modes of d axes it takes 2 rho + {gain} > d/2. {_GROWS} Let "
        "sigma fall faster, or raise hurst"
    )


def _norm_without_limit(
    equation: Equation, families: list[Regularity], norm: Norm
) -> Iterator[str]:
    if norm.energy and _roughest(families, VELOCITY).of(VELOCITY) <= 0:
        yield (
            "the velocity is too rough to have a finite energy: that takes 2 rho + alpha "
            f"min(hurst - 1/2, 1) > d/2. {_GROWS} {_smoother(equation, 'u')}"
        )
    least = min(family.of(name) for family in families for name in equation.names)
    if least <= norm.sobolev:
        yield (
            f"the solution has no finite Sobolev norm of order {least:g} or more. {_GROWS} "
            "Take a lower order"
        )


def _observables_without_limit(study_case: StudyCase, families: list[Regularity]) -> Iterator[str]:
    for label, observable in study_case.observables.items():
        for family in families:
            if name := _too_rough_to_measure(observable, family):
                yield f"the observable {label} has no limit: {_reason(family, name)}"
                break


def _too_rough_to_measure(observable: Observable, family: Regularity) -> str | None:
    if observable.integrates:
        return family.too_rough_for_integral(observable.subject)
    return family.too_rough_for_values(observable.subject)


def _roughest(families: list[Regularity], name: str) -> Regularity:
    return min(families, key=lambda family: family.of(name))


def _reason(family: Regularity, name: str) -> str:
    """Why a field is too rough for something, and what to change."""
    origin, key = family.roughest_source(name)
    regularity = family.of(name)
    if regularity > 0:
        extent = f"has derivatives only of orders below {regularity:g}"
    else:
        extent = "has no values at points"
    whose = _whose(family.skeleton.equation, origin)
    cure = f"Let {key}{whose} fall faster"
    if key == "sigma":
        cure = _smoother(family.skeleton.equation, origin, whose)
    return f"{name} is too rough for it, and {extent}. {_GROWS} {cure}"
