"""The records that travel between the stages."""
