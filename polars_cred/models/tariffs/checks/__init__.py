"""Warnings about a solved tariff that belong to no one term."""
