"""The noise in time: its laws, its covariance, and paths that are exact in law.

    laws/           one file for each law: its spectral density, variance and roughness
    covariance      `Noise`: the second moments that follow from a law
    timegrid        the intervals over which the noise is needed
    streams         from a seed to a trajectory's random bits
    cholesky        samplers that factor the covariance matrix
    circulant       samplers that take FFTs
    exponentials    the covariance as a short sum of exponentials
    innovations     the recursive filter that has that covariance
    recurrence      the sampler that runs that filter
    costs, choice   which sampler is used
    sampling        the public `sample_paths` and `increment_covariance`

A *path* is the noise of one mode. A *trajectory* has one path for each driven mode. Paths with the
same decay rate have the same covariance, and are of one *kind*.
"""
