"""What every model asks of data that could be read."""
