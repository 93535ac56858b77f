"""Ensembles of dissimilar models from hidden attributes of the data (Fukuda et al.), and their combination."""
