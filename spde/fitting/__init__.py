"""From measurements to parameters, for an equation whose modes are independent and Gaussian.

    record          the measurements, on a lattice of times
    channels        combinations of the sensors that are independent of each other
    ray, responses  the mean and the covariance of one mode over time
    model           those of the channels, as sums over the modes
    exact           the Gaussian likelihood, by `dense` or by `toeplitz` algebra
    whittle         the debiased Whittle likelihood, with `bands`, and with `gaps` filled in
    parameters      the coordinates in which parameters are searched for
    scoring         the search for the greatest likelihood
    intervals       profile intervals
    residuals       whether the model fits
    inference       all of it in order: `estimate`

The likelihoods are of the differences between successive values, so that a constant drops out and
a mode need not decay. Only where the level itself is asked for are they of the values.
"""
