"""Units that depend on both the training and the recognition vocabulary (Hattori and Yamada).

Read selection.py first: it chooses the units, and assembly.py builds their model.
"""
