"""Command lines, configuration and the driver."""
