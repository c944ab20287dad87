"""Running members on the devices of one process."""
