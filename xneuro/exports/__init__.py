"""Handing recordings to other libraries and file formats. Each library is optional."""
