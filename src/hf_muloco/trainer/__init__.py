"""The arguments, the trainer and its loop."""
