"""Features from a pretrained encoder.

Read stream.py first. Only networks.py imports torch, and only a job that encodes imports that.
"""
