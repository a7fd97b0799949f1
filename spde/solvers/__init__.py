"""Three ways to solve a problem, which all work from a scheme's one formula.

- The compiled engine: `tracing` turns the formula into a program, `level_program` fits that to the
  noise's intervals, and `stepping` runs it on batches of trajectories.
- The plain engine, in `plain`, calls the formula on NumPy arrays.
- The exact law of a linear equation: `linear_step` reads the formula as a matrix,
  `law_covariance` sums the noise through it, and `exact_law` draws from the result.

`progress` leads an engine through the noise in pieces, and can be saved between them.
`choice` picks one, and `costs` says what each takes. `coupled` has what a matrix A - L needs.
"""
