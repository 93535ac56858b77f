"""The `kikitori` commands, one module for each."""
