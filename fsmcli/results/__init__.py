"""Results in memory, and their HDF5 files."""
