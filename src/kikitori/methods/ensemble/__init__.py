"""Ensembles of dissimilar models from hidden attributes of the data (Fukuda et al.), and their combination.

Read partition.py first: it clusters the data. members.py says how the models differ, and combine.py joins them.
"""
