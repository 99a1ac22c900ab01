"""Fields whose roughness and orientation vary in space (Polisano, Clausel, Perrier and Condat)."""
