"""Reading bytes from disk or the cloud: sources, retries, the scan cache, threads and limits."""
