"""From a route's scores to settlements: post-processing, outlines, attributes, and change between years."""
