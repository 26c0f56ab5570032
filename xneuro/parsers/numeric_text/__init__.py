"""Text files with a line of numbers for each sample, read by range."""
