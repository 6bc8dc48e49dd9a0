"""Which trials are missing, and who runs them: threads or dask workers."""
