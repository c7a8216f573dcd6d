"""The Lightning task, and how a command trains it."""
