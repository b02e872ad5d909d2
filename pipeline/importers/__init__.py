"""Other people's flights, read through a declarative mapping."""
