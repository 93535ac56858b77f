"""A first alignment of long recordings, from no model at all."""
