"""Video tracking: from LEDs to the animal's position and movement, with mTint's numbers."""

from xneuro.ops.position.process_position import process_position

__all__ = ["process_position"]
