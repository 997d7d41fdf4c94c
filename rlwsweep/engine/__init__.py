"""From the parameters of runs to their records, in one process. Knows neither Dask nor Zarr."""
