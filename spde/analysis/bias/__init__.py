"""The error of a discretisation, measured by solving again with another one.

A *ladder* is the same equation at a few resolutions, its *rungs*, which differ in one *direction*:
the step, the modes or the grid. Some trajectories are solved on all rungs with the same noise.
The changes from rung to rung give each figure's *bias*: the figure minus its limit.

    reported.py       what is shown of a case, and so must be compared
    ladders.py        the ladders worth trying, best first
    cost.py           what a ladder would take
    samples.py        solving a ladder, and the figures on each rung
    beyond.py         what the data and the noise put into modes that no rung has
    extrapolation.py  from the changes between rungs to the limit
    analysis.py       from a sample to the biases of all figures
    comparison.py     those, as they are stored and judged
    measurement.py    spending a budget on all that
"""
