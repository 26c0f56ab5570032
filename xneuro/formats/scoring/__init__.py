"""What the sleep formats share: typed tables, clock times, stage labels and a night's landmarks."""
