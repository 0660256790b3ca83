"""From a TOAST observation, however distributed, to whole streams of good samples."""
