"""The sections of the photo network's model card."""
