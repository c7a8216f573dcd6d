"""The pixel and object thresholds of Xu 2021."""
