"""Between the command line and the workflows: Hydra on the way in, printed results on the way out."""
