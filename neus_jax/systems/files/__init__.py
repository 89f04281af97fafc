"""Reading molecules from other programs' files."""
