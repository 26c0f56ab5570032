"""Pictures of datasets. Internal: use `.neuro.plot()` instead."""
