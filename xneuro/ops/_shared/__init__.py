"""The machinery that several operations share."""
