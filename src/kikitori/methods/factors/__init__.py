"""Variation factors (Suzuki et al.): labels that a tree may ask about, and that decoding does without."""
