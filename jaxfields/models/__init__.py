"""Laws, and the functions of angle they are made of."""
