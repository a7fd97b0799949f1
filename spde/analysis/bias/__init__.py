"""The error of a discretisation, measured by solving again with another one.

A *ladder* is the same equation at a few resolutions, its *rungs*, which differ in one *direction*:
the step, the modes or the grid. Some trajectories are solved on all rungs with the same noise.

    bias    a figure minus its limit: what is *seen* up to the finest rung, and then the tail
    tail    the changes that are still to come beyond the ladder, by extrapolation
    doubt   the error of that extrapolation, beside the error of sampling
    floor   the least change of a figure that counts as one
    shift   a bias that chance cannot explain. Warnings rest on its *cautious* size

The files, in the order in which they are used:

    reported.py       what is shown of a case, and so must be compared
    ladders.py        the ladders worth trying, best first
    cost.py           what a ladder would take
    samples.py        solving a ladder, and the figures on each rung
    beyond.py         what the data and the noise put into modes that no rung has
    extrapolation.py  from the changes between rungs to the tail
    curves.py         from a sample to each figure's bias
    shifts.py         which of those are no chance
    analysis.py       whether that ladder will do, and what it shows
    comparison.py     that, as it is stored and judged
    measurement.py    spending a budget on all this
"""
