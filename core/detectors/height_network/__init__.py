"""The crown network that ships with the plugin, for any canopy height model."""
