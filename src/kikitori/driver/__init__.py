"""Runs the stage scripts, and like make only those that are out of date. It knows their files, but nothing of speech.

Read running.py first: it is the loop over the stages. script.py is the other side, within a stage script.
"""
