"""The kinds of term that a tariff is a list of. See docs/contributing.md."""
