"""Pronunciations for unknown words, from a joint-sequence model (Bisani and Ney, 2008) learnt from a lexicon.

A graphone is one letter with the phones that it stands for, which may be none. Each entry of the lexicon is cut into
graphones, and an n-gram model of those sequences scores the ways to read a new word. Read training.py first.
"""

from kikitori.lang.g2p.pronouncer import Pronouncer
from kikitori.lang.g2p.storage import PRONOUNCER_FILE, load_pronouncer, save_pronouncer
from kikitori.lang.g2p.training import train_pronouncer

__all__ = ["PRONOUNCER_FILE", "Pronouncer", "load_pronouncer", "save_pronouncer", "train_pronouncer"]
