"""What the formats share for tables: cells, headings, clock times, sidecars and stage labels."""
