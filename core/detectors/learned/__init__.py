"""A small convolutional network, fitted to the reference trees."""
