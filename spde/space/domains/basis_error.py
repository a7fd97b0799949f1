"""Estimates of the relative errors of eigenvalues from finite elements."""

from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.domains.elements import Elements, interpolation, refined, shape_functions
from tfspde.spde.space.domains.simplification import Simplified
from tfspde.spde.space.domains.threads import in_threads

# The error is measured on the first few modes, and on so many more, spread over the rest.
_FIRST_MODES = 8
_FURTHER_MODES = 24
_ROUNDING = 1e-12
# A thread takes so many of them at a time.
_MODES_AT_ONCE = 8


def element_errors(
    elements: Elements, condition: Boundary, values: Floats, vectors: Floats
) -> Floats:
    """Twice what halving every cell would gain. The result rises with the mode.

    The gain is rᵀK⁻¹r, for the stiffness matrix K and the residual r on the finer mesh.
    """
    sample = _sampled_modes(values)
    finer = Elements(refined(elements.mesh), elements.degree)
    free = finer.free(condition)
    stiffness, mass = (matrix[free][:, free] for matrix in finer.matrices(condition.rate))
    to_finer, _ = interpolation(
        elements.mesh, elements.degree, elements.unknowns, finer.nodes[free]
    )

    def gains_of(modes: Integers) -> Floats:
        functions = to_finer @ vectors[:, modes]
        residuals = stiffness @ functions - mass @ functions * values[modes]
        return _energies(stiffness, residuals, steps=2 + 2 * elements.degree)

    groups = np.split(sample, range(_MODES_AT_ONCE, len(sample), _MODES_AT_ONCE))
    gains = np.concatenate(list(in_threads(gains_of, groups)))
    return _for_every_mode(2 * gains / values[sample], sample, len(values))


def outline_errors(
    elements: Elements, simplified: Simplified, values: Floats, vectors: Floats
) -> Floats:
    """What simplifying an outline may have changed. The result rises with the mode.

    By Hadamard's formula, moving the walls by δ changes λ by at most ∮ (|∇u|² + λu²) |δ| ds, to
    first order. Each wall of the mesh counts with the values at its middle.
    """
    mesh = elements.mesh
    walls = mesh.walls
    starts, ends = mesh.points[walls.corners.T]
    swept = np.linalg.norm(ends - starts, axis=1) * simplified.deviations_at((starts + ends) / 2)

    # In the reference triangle, the middle of the side across from each corner.
    middles = np.array([[0.5, 0.5], [0, 0.5], [0.5, 0]])
    shapes, slopes = shape_functions(elements.degree, middles[walls.opposite])
    sample = _sampled_modes(values)
    at_nodes = vectors[:, sample][elements.unknowns[walls.cells]]
    heights = np.einsum("wn,wnm->wm", shapes, at_nodes)
    gradients = mesh.inverses[walls.cells] @ slopes.swapaxes(0, 1) @ at_nodes
    densities = (gradients**2).sum(axis=1) / values[sample] + heights**2
    return _for_every_mode(swept @ densities, sample, len(values))


def shortening_errors(
    elements: Elements, simplified: Simplified, rate: float, values: Floats, vectors: Floats
) -> Floats:
    """Under Robin's condition λ has the term rate·∮u², and a simplified outline is shorter."""
    _, original_length = simplified.original.measures
    _, length = simplified.outline.measures
    sample = _sampled_modes(values)
    sampled = vectors[:, sample]
    on_walls = np.sum(sampled * (elements.wall_mass() @ sampled), axis=0)
    shares = rate * on_walls / values[sample]
    return _for_every_mode(shares * abs(original_length / length - 1), sample, len(values))


def _sampled_modes(values: Floats) -> Integers:
    """The indices of the modes that are measured. A constant has no error, and is left out."""
    further = np.geomspace(_FIRST_MODES, len(values), _FURTHER_MODES).round().astype(int) - 1
    sample = np.union1d(np.arange(_FIRST_MODES), further)
    return np.intersect1d(sample, np.flatnonzero(values > 0))


def _for_every_mode(errors: Floats, sample: Integers, count: int) -> Floats:
    """Each mode gets the largest error up to the next mode that was sampled."""
    rising = np.maximum.accumulate(np.append(errors, 0))
    next_sampled = np.searchsorted(sample, np.arange(count))
    return np.maximum(rising[next_sampled], _ROUNDING)


def _energies(stiffness: Any, residuals: Floats, steps: int) -> Floats:
    """rᵀK⁻¹r for each column r, by conjugate gradients with K's diagonal as preconditioner.

    A residual on the finer mesh has no smooth part, so a few steps are enough.
    """
    diagonal = stiffness.diagonal()[:, None]
    energies = np.zeros(residuals.shape[1])
    previous_sizes = np.ones(residuals.shape[1])
    directions = np.zeros_like(residuals)
    for _ in range(steps):
        scaled = residuals / diagonal
        sizes = np.einsum("ij,ij->j", residuals, scaled)
        directions = scaled + sizes / previous_sizes * directions
        images = stiffness @ directions
        lengths = sizes / np.einsum("ij,ij->j", directions, images)
        residuals = residuals - lengths * images
        energies += lengths * sizes
        previous_sizes = sizes
    return energies
