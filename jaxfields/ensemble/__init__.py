"""Many samples on many devices."""
