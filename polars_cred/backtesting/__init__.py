"""Choosing a model on evidence."""
