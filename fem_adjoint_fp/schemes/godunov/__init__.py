"""The default scheme as it acts on u: Godunov's numerical Hamiltonian, for any H and mesh."""
