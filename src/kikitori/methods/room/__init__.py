"""Adapting a model to a room from its impulse response (Raut, Nishimoto and Sagayama).

Read convolution.py first: it is the paper's method. plan.py chooses between that, prediction.py and retraining.
"""
