"""Planning a run, and the Dask tasks that fill a store or read it back."""
