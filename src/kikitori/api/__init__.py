"""Using a trained system: for the commands, the Python API and stage 10.

Read system.py first: it loads a model folder. aligning.py and transcribing.py do the two jobs, on features from
speech.py, and outputs.py writes their results.
"""
