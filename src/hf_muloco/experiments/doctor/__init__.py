"""What `hf-muloco doctor` checks and measures on the user's own devices."""
