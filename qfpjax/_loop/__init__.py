"""What a stage is, and the one loop that runs it."""
