"""Workers that a cluster lends for a whole run, held together by Dask.

The `keeper` is a process of its own, since the driver forks. It has Dask's scheduler, and asks a launcher for
workers. Each stage joins as a `client`. Only `handle` can be imported without the extra `cluster`.
"""
