"""Apply a fit to new rows."""
