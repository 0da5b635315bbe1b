"""Differential privacy for each example: DP-SGD's gradient, its accounting, and the record of what has been spent."""
