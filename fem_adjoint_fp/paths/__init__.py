"""Sample paths of the SDE behind a generator."""
