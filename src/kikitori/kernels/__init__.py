"""What compiled code is built with: decorators, their cache, vectors, and arithmetic that is the same on every CPU.

It knows nothing of speech. Start with compiled.py.
"""
