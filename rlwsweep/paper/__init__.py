"""Reproduces the experiments of Hong, Wang and Gong, arXiv:1806.09773."""
