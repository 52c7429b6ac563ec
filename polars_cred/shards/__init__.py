"""Cells in parts, which are kept in memory, in temporary files or on a cluster's workers."""
