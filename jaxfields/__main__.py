"""``python -m jaxfields``."""

from jaxfields.cli import main

if __name__ == "__main__":
    main()
