"""The acoustic model, the array graph and the kernels that run on them.

Read model.py first. expand.py turns a graph of phones into one of states, and search.py runs a beam over that.
"""
