"""Stage 1: noisy and reverberant copies of sets.

Read plan.py first: it chooses the copies, and render.py writes them.
"""
