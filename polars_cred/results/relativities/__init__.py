"""A tariff against its base levels, with standard errors; and relativities that are selected."""
