"""A fit on disk, and the translation of each earlier format to the next."""
