"""Estimating models: map over shards, sum the statistics, update.

Read trainer.py first. It works on the utterances of dataset.py, with the jobs of accumulate.py and the mathematics of
update.py and transforms.py.
"""
