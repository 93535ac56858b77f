"""Files: text tables, audio, archives and data directories."""
