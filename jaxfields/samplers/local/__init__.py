"""Samplers for fields whose roughness and orientation vary in space."""
