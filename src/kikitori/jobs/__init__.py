"""Running jobs and deciding what is up to date. Nothing here knows about speech."""
