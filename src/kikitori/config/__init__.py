"""Reading what steers a run: configuration files, and what a stage script declares of itself.

Start with settings.py.
"""
