"""What one generator answers without a run: exits, steady states, currents and slow modes."""
