"""The estimators: a file for each, and a folder for a family."""
