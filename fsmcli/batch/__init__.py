"""Many tasks at once: worker processes and threads, Dask, shards and the journal."""
