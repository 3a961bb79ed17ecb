"""The module paths that pickles of stored format 1 name. Nothing else belongs here."""
