"""One estimator a file. Each turns checked cells into estimates."""
