"""Writing and reopening Zarr stores. Internal: import from `xneuro` instead.

A write (`writing`) has these steps:

1. `destination` finds the store and the group, and `job` checks and names what is to be written.
2. `plan` makes the metadata and the small arrays. `fingerprint` identifies the write, and
   `finished` tells whether a store already holds it.
3. Under the `lock`, `filling` writes the missing `shards`, and `publishing` makes them visible.
   An Icechunk session has transactions of its own, and takes a shorter way (`sessions`).

A read (`reading`) gets the metadata from the `catalog`. `restoring` describes each group, and
`arrays` reads its values. `layout` has the rules of the format, and `target` accesses the files.
"""
