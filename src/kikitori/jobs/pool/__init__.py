"""Workers that a cluster lends for a whole run, held together by Dask.

Read handle.py first; only it can be imported without the extra `cluster`. It starts keeper.py, which has Dask's
scheduler and asks launchers.py for workers. That is a process of its own, since the driver forks. Each stage joins
through client.py.
"""
