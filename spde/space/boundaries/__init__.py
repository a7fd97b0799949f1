"""The conditions at the ends of a box's side.

To add one, subclass `Wall` in a new file, as `neumann.py` does, and list it here.
"""

from tfspde.spde.space.boundaries.dirichlet import Dirichlet
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.boundaries.neumann import Neumann
from tfspde.spde.space.boundaries.periodic import Periodic

CONDITIONS: dict[str, Boundary] = {
    condition.name: condition for condition in (Dirichlet(), Neumann(), Periodic())
}
"""Those that a study gives by their names alone."""


def as_condition(condition: str | Boundary) -> Boundary:
    return CONDITIONS[condition] if isinstance(condition, str) else condition
