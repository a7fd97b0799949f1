"""What is to be solved: expressions, the equation, its levels, and observables."""
