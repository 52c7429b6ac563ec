"""What every model stands on: its contract, the driver, and the builder of fits."""
