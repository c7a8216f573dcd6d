"""What the pair network is trained on."""
