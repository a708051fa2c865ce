"""A small convolutional network that trains and runs on the processor, with the same bits on every tiling."""
