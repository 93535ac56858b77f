"""Error counts and the score files."""
