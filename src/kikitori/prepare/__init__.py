"""Stage 0: checking what users bring, and writing it in the one form that later stages read.

Read sets.py first. language.py writes data/lang.
"""
