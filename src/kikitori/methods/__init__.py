"""One folder for each paper, with its mathematics, storage and pictures."""
