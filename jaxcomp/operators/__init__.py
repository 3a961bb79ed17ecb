"""Dense, sparse, matrix-free and centred matrices behind one interface."""
