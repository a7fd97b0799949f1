"""Compiled inner loops. Importing them costs numba's start-up, so linear studies never do.

They take no code and no constant from outside this folder, whose files key their cache.
"""
