"""Decoding graphs, lattices and what is read from them.

Read decoder.py first: it makes lattices on a graph from graph_store.py. hypotheses.py reads the words from them.
"""
