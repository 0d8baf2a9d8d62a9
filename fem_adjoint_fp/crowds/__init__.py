"""Crowds: speed laws, Hughes' model, and evacuations. Importing this starts no MPI."""
