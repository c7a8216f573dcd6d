"""From any route's score to settlements with their attributes."""
