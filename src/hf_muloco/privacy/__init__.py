"""Differential privacy for each example: DP-SGD's gradient, its accounting, and the record of what has been spent."""

import importlib
import logging

# Importing Opacus gives the root logger a handler, which would turn the user's own `basicConfig` into nothing.
_handlers = list(logging.root.handlers)
importlib.import_module("opacus")
logging.root.handlers[:] = _handlers
