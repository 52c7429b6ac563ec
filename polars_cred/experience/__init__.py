"""From rows to checked cells. Nothing outside this package sees a raw row."""
