"""Checks results against reference trees, real or simulated."""
