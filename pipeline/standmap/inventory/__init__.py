"""Plot and tree tables, and their footprints."""
