"""A user's question, answered with the choices made for them."""
