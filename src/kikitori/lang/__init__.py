"""Words: their spelling, pronunciations and language models.

Read lexicon.py first. normaliser.py turns written text into its words, and new_words.py pronounces those that it lacks.
"""
