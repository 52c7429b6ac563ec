"""The one solver of the tariffs. It sees the cells only through the sums of passes."""
