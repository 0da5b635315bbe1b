"""How workers that share nothing but a store take seats and decide each round."""
