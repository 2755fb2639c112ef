"""The words, tables and sections about fits."""
