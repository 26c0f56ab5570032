"""The times of samples: the clock, its xarray index, and inferring a clock from labels."""
