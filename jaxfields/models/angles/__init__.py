"""Functions of angle, modulo π: the Hurst index and the topothesy of anisotropic fields."""
