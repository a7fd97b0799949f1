"""The environment of a worker process, on this machine or in a job."""

WORKER_ENVIRONMENT = {
    # There is one worker a core, so a library's own thread pool would only oversubscribe.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    # Under Dask's 64 kB threshold glibc hands every freed array back to the kernel, and the next
    # one has to be faulted in page by page.
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    # Tasks store their own results. With nothing to spill, a paused worker would never resume.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
}
