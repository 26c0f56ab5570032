"""Operations from xarray objects to xarray objects. Internal: import from `xneuro` instead."""
