"""From a format's description to lazy xarray datasets, trees and dask chunks."""
