"""Vegetation indices and tree masks from photos."""
