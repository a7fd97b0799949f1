"""A sampler is linear, so unit vectors in place of normals show all that it does."""

import numpy as np
from studies import drawn


class Unit:
    """A stream of zeros with a one at `unit`."""

    def __init__(self, unit):
        self.unit, self.position = unit, 0

    def __len__(self):
        return 1

    def fill(self, out, first=0, stop=None):
        part = out[0, first:stop]
        part[...] = (self.position + np.arange(part.size) == self.unit).reshape(part.shape)
        self.position += part.size

    def only(self, index):
        return self

    def copy(self):
        return self


def linear_map(sampler):
    """The sampler's matrix, (intervals, paths, normals), found by feeding it unit vectors."""
    drawn(sampler, counted := Unit(-1))
    return np.stack([drawn(sampler, Unit(n))[0] for n in range(counted.position)], axis=-1)
