"""The acoustic model, the array graph and the kernels that run on them."""
