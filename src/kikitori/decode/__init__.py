"""Decoding graphs, lattices and what is read from them."""
