"""Containers that several formats share. Internal: import from `xneuro` instead."""
