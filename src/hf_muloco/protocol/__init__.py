"""The rules of an open run, as functions of its records. Nothing here reads a store or a clock."""
