"""Writing and reopening Zarr stores. Internal: import from `xneuro` instead."""
