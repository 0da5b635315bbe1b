"""The method: its config, the outer step, hosted workers, and the exchange of a fixed run."""
