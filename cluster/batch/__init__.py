"""Workers as jobs in a batch queue."""
