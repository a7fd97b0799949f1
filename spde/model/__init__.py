"""What is to be solved: the equation, its drift and walls, its levels, and observables."""
