"""Plans and kernels: a file or folder for each method."""
