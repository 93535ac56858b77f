"""Reading and writing files, with one reader for each format.

Read text.py and audio.py first: all else builds on those. sets/ reads a user's set, and ownership.py has the rule for
what may be replaced.
"""
