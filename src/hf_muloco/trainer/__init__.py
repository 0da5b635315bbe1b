"""The arguments, and the glue to `Trainer` and Accelerate, with every use of their private names."""
