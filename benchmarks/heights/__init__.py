"""The sections of the height network's model card."""
