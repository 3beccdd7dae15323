"""From a formula and a frame to columns. formulaic parses it, and supplies the transforms."""
