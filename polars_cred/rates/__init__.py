"""From estimates to rates that can be charged."""
