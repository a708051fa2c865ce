"""What every other package runs on: errors, progress, limits, kernels and declared settings."""
