"""A first alignment of long recordings, from a flat start.

Read `placing.py` first. It describes the speech in frames of 30 ms (`coarse.py`), has one Gaussian learnt for each
phone (`flat_start.py`, by the Baum-Welch of `model.py` and `chain.py`), and keeps the words whose times are sure.
"""
