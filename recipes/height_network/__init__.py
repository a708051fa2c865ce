"""Trains the network that the plugin ships for canopy height models."""
