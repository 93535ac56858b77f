"""Features from a pretrained encoder. Only `networks` imports torch, and only a job that encodes imports that."""
