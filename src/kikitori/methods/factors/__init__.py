"""Variation factors (Suzuki et al.): labels that a tree may ask about, and that decoding does without.

Read merging.py first: it is the paper's idea. measure.py and coding.py make the labels in stage 4.
"""
