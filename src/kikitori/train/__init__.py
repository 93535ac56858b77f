"""Estimation: map over shards, sum the statistics, update."""
