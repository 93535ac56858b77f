"""The harness of the scripts in local/experiments/."""
