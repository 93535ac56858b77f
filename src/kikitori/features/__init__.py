"""From samples to feature vectors.

Read `extract.py` first: it is the one way from utterances to stored features. `analysis.py` computes those of one
utterance, `frontend.py` turns them into what a model scores, and `activity.py` tells speech from pauses.
"""
