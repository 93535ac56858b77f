"""Stage 1: noisy and reverberant copies of sets."""
