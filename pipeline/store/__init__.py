"""The zarr store of a study. Its format is described in docs/store.md."""
