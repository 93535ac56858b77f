"""Error rates of words and characters, their uncertainty, and the error of an alignment's boundaries.

Read errors.py first: it has the edit distance that the rest builds on. `kikitori score` pairs its two sides in
matching.py, with timed.py and alternatives.py. Stage 12 writes its files through scoring.py, grid.py and results.py.
"""
