"""A tariff's cells as numbered levels and sums, and the passes over them."""
