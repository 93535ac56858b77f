"""The five papers, a folder each, and discriminative training in mmi.py.

Start with factors/, which a default run uses first. The stages call these through kikitori/stage.
"""
