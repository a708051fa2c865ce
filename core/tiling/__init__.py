"""The engine that runs a function over tiles, on threads or on a Dask cluster."""
