"""Compiled inner loops. Importing them costs numba's start-up, so linear studies never do."""
