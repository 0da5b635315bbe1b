"""Open runs: workers that are launched apart, and exchange their deltas through a folder or a bucket."""
