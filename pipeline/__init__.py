"""Study file → plan → Dask tasks → store → reductions → tables and report; the command line.

Its public names are re-exported by `tfspde`; the modules here may change between releases.
"""
