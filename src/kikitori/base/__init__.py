"""What every other package may use: errors, array helpers, the options, and where the recipe is.

Start with options.py, which has a dataclass for each section of conf/default.conf.
"""
