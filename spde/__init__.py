"""The mathematics. Arrays in, arrays out: no Dask, xarray, zarr or files.

Its public names are re-exported by `tfspde`; the modules here may change between releases.
"""
