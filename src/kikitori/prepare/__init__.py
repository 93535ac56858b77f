"""Stage 0: checking what users bring, and writing it in the one form that later stages read."""
