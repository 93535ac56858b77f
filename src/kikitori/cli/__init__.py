"""The `kikitori` commands, one module for each.

Read main.py first: it has every flag, and calls the `run` of the command's module.
"""
