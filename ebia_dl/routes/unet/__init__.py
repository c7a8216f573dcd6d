"""The end-to-end route: one U-Net for settlements and land cover."""
