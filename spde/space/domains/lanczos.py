"""The eigenpairs next to a shift s, by the block form of Lanczos's method with thick restarts.

It works on (K - sM)⁻¹M, whose eigenvalues are 1/(λ - s): those next below the shift are its lowest,
and those next above are its highest. Vectors are rows, and orthonormal in M.
"""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.pencil import Operator, Pencil

_EPSILON = np.finfo(float).eps
# A pair has converged if its residual is this share of its own 1/(λ - s), or that of the largest.
_TOLERANCE = 1e-13
_ROUNDING = 8 * _EPSILON
# There is room for so many vectors for each eigenpair, and for so many blocks more.
_ROOM_A_PAIR = 3
_SPARE_BLOCKS = 16
# Convergence is tested once there are so many vectors a pair, and then at each such growth.
_FIRST_TEST = 2
_GROWTH_BETWEEN_TESTS = 1.05
# Far fewer restarts than this are needed, unless the eigenvalues crowd together.
_MAX_RESTARTS = 40
# A block is made orthonormal again if that has shrunk a squared length to this share of another.
_CANCELLATION = 1e-2
_MAX_PASSES = 5


def next_to_shift(
    pencil: Pencil, inverse: Operator, below: int, above: int, block: int
) -> tuple[Floats, Floats]:
    """So many eigenpairs below and above the shift of `inverse`: each λ - s, rising, and the rows.

    Of an eigenspace with more than `block` dimensions, some may be overlooked.
    """
    count = below + above
    room = min(_ROOM_A_PAIR * count + _SPARE_BLOCKS * block, pencil.size - block)
    krylov = _Krylov(pencil, inverse, block, room)
    next_test = _FIRST_TEST * count
    restarts = 0
    while restarts <= _MAX_RESTARTS and count + block <= room:
        krylov.grow()
        is_full = krylov.size + block > room
        if krylov.size < next_test and not is_full:
            continue
        values, mixtures, residuals = krylov.ritz_pairs()
        wanted = np.r_[:below, krylov.size - above : krylov.size]
        magnitudes = np.abs(values)
        allowed = _TOLERANCE * magnitudes[wanted] + _ROUNDING * magnitudes.max()
        if (residuals[wanted] <= allowed).all():
            rising = wanted[np.argsort(1 / values[wanted])]
            return 1 / values[rising], krylov.vectors(mixtures[:, rising])
        if is_full:
            magnitudes[wanted] = np.inf
            best = np.argsort(-magnitudes)[: (count + room - block) // 2]
            krylov.restart(values[best], mixtures[:, best])
            restarts += 1
        next_test = int(_GROWTH_BETWEEN_TESTS * krylov.size)
    raise DomainError(
        "its lowest eigenvalues lie too close together to be told apart, as on a very "
        "thin domain; take a box, or fewer dimensions"
    )


class _Krylov:
    """An orthonormal basis of `size` vectors and the block that follows it.

    `_projected` is the operator in that basis. Only its lower triangle is filled.
    """

    def __init__(self, pencil: Pencil, inverse: Operator, block: int, room: int) -> None:
        self.size = 0
        self._pencil = pencil
        self._inverse = inverse
        self._block = block
        self._basis = np.empty((room + block, pencil.size))
        self._projected = np.zeros((room + block, room + block))
        # The next block's image has no part along the vectors before this one, but for rounding.
        self._first_coupled = 0
        # One solve smooths the start, whose roughness would stay in the eigenvectors as an error.
        noise = np.random.default_rng(0).standard_normal((block, pencil.size))
        self._append(inverse(pencil.times_mass(noise)))

    def grow(self) -> None:
        """Take the next block into the basis, and make the one after it from its image."""
        newest = slice(self.size, self.size + self._block)
        coupled = slice(self._first_coupled, newest.stop)
        images = self._inverse(self._loads)
        self._projected[newest, newest] = images @ self._loads.T
        images -= self._projected[newest, coupled] @ self._basis[coupled]
        self._first_coupled = newest.start
        self.size = newest.stop
        self._projected[self._following, newest] = self._append(images).T

    def ritz_pairs(self) -> tuple[Floats, Floats, Floats]:
        """The Ritz values in rising order, their vectors in the basis, and their residuals."""
        values, mixtures = np.linalg.eigh(self._projected[: self.size, : self.size], UPLO="L")
        outside = self._projected[self._following, : self.size] @ mixtures
        return values, mixtures, np.linalg.norm(outside, axis=0)

    def vectors(self, mixtures: Floats) -> Floats:
        return mixtures.T @ self._basis[: self.size]

    def restart(self, values: Floats, mixtures: Floats) -> None:
        """Shrink the basis to these Ritz pairs."""
        couplings = self._projected[self._following, : self.size] @ mixtures
        following = self._basis[self._following].copy()
        self._basis[: len(values)] = self.vectors(mixtures)
        self.size = len(values)
        self._basis[self._following] = following
        self._projected[:] = 0
        self._projected[: self.size, : self.size] = np.diag(values)
        self._projected[self._following, : self.size] = couplings
        self._first_coupled = 0

    @property
    def _following(self) -> slice:
        return slice(self.size, self.size + self._block)

    def _append(self, vectors: Floats) -> Floats:
        """Make the next block from these vectors. Returns their coordinates along it, as rows."""
        basis = self._basis[: self.size]
        coordinates = np.eye(self._block)
        loads = self._pencil.times_mass(vectors)
        for _ in range(_MAX_PASSES):
            overlaps = loads @ basis.T
            vectors = vectors - overlaps @ basis
            loads = self._pencil.times_mass(vectors)
            squares, directions = np.linalg.eigh(vectors @ loads.T)
            # Where the vectors depend on each other, their rounding errors give new directions.
            least = max(_EPSILON * squares[-1], np.finfo(float).tiny)
            lengths = np.sqrt(np.maximum(squares, least))
            vectors = (directions / lengths).T @ vectors
            loads = (directions / lengths).T @ loads
            coordinates = coordinates @ (directions * lengths)
            if squares[0] > _CANCELLATION * (squares[-1] + np.sum(overlaps**2)):
                break
        self._basis[self._following] = vectors
        self._loads = loads
        return coordinates
