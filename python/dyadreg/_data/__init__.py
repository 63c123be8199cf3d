"""From what the user has to blocks of numbers and unit codes. Nothing is estimated here."""
