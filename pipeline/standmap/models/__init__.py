"""Model families, their samplers, and the saved fit."""
