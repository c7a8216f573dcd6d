"""From scenes to masked reflectance, and from that to the features that routes read."""
