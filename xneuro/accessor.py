"""The `.neuro` accessor: the general operations as methods."""
