"""The reader for tables that no known layout recognises.

It has to account for the whole table: `body` finds the rows, `stages` and `times` find the columns,
`units` finds what the times count, `events` sets events apart, `reading` makes the scores, and
`doubts` warns of whatever that reading leaves unexplained.
"""

from xneuro.formats.hypnogram.general.reading import is_scores, read_scores

__all__ = ["is_scores", "read_scores"]
