"""Moved to features/activity.py."""

from kikitori.features.activity import frames_in, is_silent, modulation, with_pauses
from kikitori.features.activity import modulated_frames as lively

__all__ = ["frames_in", "is_silent", "lively", "modulation", "with_pauses"]
