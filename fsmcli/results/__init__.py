"""Results in memory and in HDF5 files. `Result`, in `result.py`, is the place to start reading."""
