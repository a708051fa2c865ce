"""Fits models to field plots."""
