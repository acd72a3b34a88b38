"""The fitted Gaussian: its algebra, its labels and its saved format."""
