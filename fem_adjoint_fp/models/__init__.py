"""Models: equations with a clock, and problems that one call solves."""
