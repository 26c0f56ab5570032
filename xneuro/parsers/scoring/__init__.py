"""What files of sleep scores share: stage labels, lights and tables of events."""
