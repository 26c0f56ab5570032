"""What every format, operation and store shares. Internal: import from `xneuro` instead."""
