"""Refining the boundaries of aligned phones to less than a frame. Read edges.py first; corpus.py runs it in jobs."""
