"""Aligning transcripts that may not match their audio."""
