"""The `hf-muloco` command: one module for each subcommand, and recipes."""
