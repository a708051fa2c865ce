"""Whole jobs that join several stages."""
