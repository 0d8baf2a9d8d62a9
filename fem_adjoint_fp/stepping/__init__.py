"""Time: explicit and implicit steps, their controller, the run and its restart."""
