"""Run the many independent tasks of a sweep, study or multistart: in threads, in worker processes or on Dask.

A task has a number and returns a record. A shard is a range of the tasks of a job. A journal is a file of the
finished tasks, from which a killed job is resumed.
"""
