"""Several fits as one that predicts their product, such as frequency × severity."""
