"""Experience as people keep it: spreadsheets, delimited text and wide tables."""
