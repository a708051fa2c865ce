"""Finds trees."""
