"""Harmonic functions with given boundary values, on each kind of space.

interface   what is asked of them
cells       polynomials on the cells of one side
on_box      on a box or an interval, by spectral elements
on_disc     on a disc, by a power series
on_mesh     on a polygon or a mesh, by finite elements
"""

from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.disc import Disc
from tfspde.spde.space.domains.line import Line
from tfspde.spde.space.domains.meshed import Meshed
from tfspde.spde.space.harmonic.interface import Probes, Walls
from tfspde.spde.space.interface import Space


def walls_of(space: Space, probes: Probes) -> Walls:
    """Points on the walls that resolve these functions. Raises ValueError for an unknown space."""
    # Most studies have no boundary values, and need not wait for these.
    from tfspde.spde.space.harmonic.on_box import BoxWalls
    from tfspde.spde.space.harmonic.on_disc import DiscWalls
    from tfspde.spde.space.harmonic.on_mesh import MeshWalls

    if isinstance(space, Box | Line):
        return BoxWalls.resolving(space, probes)
    if isinstance(space, Disc):
        return DiscWalls.resolving(space, probes)
    if isinstance(space, Meshed):
        return MeshWalls.resolving(space, probes)
    raise ValueError("cannot be met on this kind of domain, which takes only the value 0")
