"""How far an answer can be trusted: named error terms, and one table of checks."""
