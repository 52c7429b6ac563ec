"""A class for each kind of fitted term. See docs/contributing.md."""
