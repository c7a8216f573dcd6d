"""How work runs: tiles on threads or a cluster, the cache, and progress on the console."""
