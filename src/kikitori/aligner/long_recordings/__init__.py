"""Cutting long training recordings, whose transcripts have no times, into utterances.

Read `cutting.py` first. `triphones.py` trains its models, `pieces.py` chooses where to cut, and `verdict.py` tells the
user how it went.
"""
