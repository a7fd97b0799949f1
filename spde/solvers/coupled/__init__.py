"""What the solvers need when a linear operator L couples modes or fields.

- `step`: the `Step` that gives a scheme A - L as a matrix, for both engines.
- `traced`: the product of a matrix and a vector, in the compiled engine.
- `sampler`: the stochastic convolution of white noise, with one law for all levels. `path_product`
  has its products, and `bridge` draws the noise's increments given it.
- `law`: the exact moments of the final states, for a linear drift.
- `costs`: what all that takes.
"""
