"""Where tasks run: threads, the limits on BLAS, and Dask. It knows nothing of fits."""
