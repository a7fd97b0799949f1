"""Linear operators that couple modes or fields, as matrices of blocks.

terms         a linear operator as a sum of weak forms, and what it does to a single wave
partition     which unknowns form a block
galerkin      the matrix of those terms on one level
exponentials  exp, φ₁, φ₂ and the stochastic convolution's covariance, for a stack of blocks
matrix        `Operator`, which a scheme can use as it uses an array of decay rates
"""
