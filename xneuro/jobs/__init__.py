"""Whole jobs over the engines and operations. Internal: import from `xneuro` instead."""
