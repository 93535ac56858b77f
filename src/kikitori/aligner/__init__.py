"""Forced alignment of transcripts that may not match their audio.

Read passes.py first. For each utterance it builds a filler model (filler.py), searches for the best path (utterance.py,
with anchors.py and search.py), tests the doubtful words (verification.py), and reads off words and problems
(readout.py, confidence.py). thresholds.py has the numbers that decide. boundaries/ then refines the times.
long_recordings/ and bootstrap/ cut recordings for training.

A gap is a stretch of frames, of words or of both that the alignment leaves out. Position i of a transcript lies before
word i. A ratio is a log-likelihood ratio for each frame, against random words; see filler.py.
"""
