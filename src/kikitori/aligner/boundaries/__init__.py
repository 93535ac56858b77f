"""Placing the edges of aligned phones more exactly than the recogniser does."""
