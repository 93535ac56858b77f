"""Methods that build on both training and decoding."""
