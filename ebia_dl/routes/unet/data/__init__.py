"""What the network sees: images, targets, and torchgeo's datasets, samplers and data modules."""
