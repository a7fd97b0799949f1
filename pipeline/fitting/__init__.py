"""`fit` and `fit_paths`: from a user's data and study to `spde.fitting`, and back.

clock, text, tables, labelled   times and dates; CSV; pandas; xarray and NetCDF
data                            any of those, or an array, as a record on a lattice of times
diagonal                        a study in its eigenbasis, or the reason that it has none
unknowns                        the free parameters, and where they are searched for
candidates                      the channels, and the models between which the data decide
method                          the exact likelihood or Whittle's
verdict, results                the warnings; the Dataset
paths, studies                  the two calls
"""
