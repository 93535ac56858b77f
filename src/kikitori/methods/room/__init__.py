"""Adapting a model to a room from its impulse response (Raut, Nishimoto and Sagayama)."""
