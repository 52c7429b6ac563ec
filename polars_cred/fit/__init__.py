"""A fitted model: its tables, its predictions, and the ways to show and keep it."""
