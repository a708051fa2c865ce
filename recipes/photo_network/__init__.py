"""Trains the photo network with PyTorch. `scripts/train-network` runs it."""
