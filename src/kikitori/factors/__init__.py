"""Variation factors: labels of the training data that a tree may ask about, and that decoding does without."""
