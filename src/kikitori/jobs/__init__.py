"""Running jobs and deciding what is up to date. Nothing here knows about speech.

Read runner.py first. It sends tasks to warm workers on this machine (workers.py), to a cluster's (pool/), or to a job
array (arrays.py). protocol.py, shell.py and slurm.py are the two job commands in utils/.
"""
