"""The only code that knows which library an argument came from. It gives the rest a Table."""
