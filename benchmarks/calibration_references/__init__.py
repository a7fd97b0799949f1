"""The answers of the studies of biases, at any modes and steps. Nothing here imports tfspde."""
