"""Video tracking: from LEDs to the animal's position and movement, with mTint's numbers."""
