"""Text tables and workbooks: cells, headings, clock times and BIDS sidecar files."""
