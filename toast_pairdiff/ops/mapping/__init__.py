"""What the three mapmakers share: pointing, packing, splits, progress and products."""
